"""Exact values: formulas, Fourier integrals and series."""

from estimand.closed_forms import bermudan  # noqa: F401 - it registers its rule.
