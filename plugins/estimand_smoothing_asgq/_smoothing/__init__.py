"""Numerical smoothing: finding a kink along one direction, and integrating across it."""
