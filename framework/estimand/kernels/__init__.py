"""Compiled loops. Arrays here keep the path index last and contiguous."""
