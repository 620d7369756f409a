"""Sparse grids."""
