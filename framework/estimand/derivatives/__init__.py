"""Derivatives of a problem's mean by its parameters, posed as finite differences."""
