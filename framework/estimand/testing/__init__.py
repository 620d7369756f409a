"""Conformance checks for components, chosen by what each one declares."""

from estimand.testing._selection import check, parametrize

__all__ = ["check", "parametrize"]
