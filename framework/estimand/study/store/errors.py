"""The error of a record, in a file of its own so that ``import estimand`` need not load SQLite."""

from estimand.support.errors import EstimandError


class RecordError(EstimandError):
    """A study's folder or record cannot be used. What it holds is left as it was."""
