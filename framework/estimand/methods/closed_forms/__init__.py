"""Exact values: formulas, Fourier integrals and series."""
