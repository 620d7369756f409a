"""Exact values: formulas, Fourier integrals and series."""

from estimand.closed_forms import bermudan, derivatives  # noqa: F401 - they register their rules.
