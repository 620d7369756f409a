"""Errors and warnings."""

from typing import Any


class EstimandError(Exception):
    """The base of every error that Estimand raises."""

    _calls = 0  # Those that the failed task had made, which still count in `Estimate.calls`.


class InvalidInput(EstimandError, ValueError):
    """An argument is wrong, or past a stated limit."""


class Unsupported(EstimandError):
    """The components are valid, but do not work together. Raised before any work is done."""


class EvaluationError(EstimandError):
    """The user's function raised, or gave NaN, infinity or the wrong shape.

    Attributes
    ----------
    estimate : Estimate or None
        The best round before the failure. It says nothing of where the function fails.
    """

    estimate: Any = None


class AccuracyWarning(UserWarning):
    """A tolerance was missed, or the error bar cannot be trusted."""


class InputWarning(UserWarning):
    """An argument is legal, but probably not what was meant. It is used as it was given."""


class PluginWarning(UserWarning):
    """A plugin could not be loaded, and was left out."""
