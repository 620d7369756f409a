"""The error of a record, in a file of its own so that ``import estimand`` need not load SQLite."""

from estimand.support.errors import EstimandError


class RecordError(EstimandError):
    """A study's folder, or the record in it, cannot be used. The record is left unchanged.

    The causes are another run in the same folder, a full disk, missing permissions, a damaged file,
    and a record from a newer Estimand. The message says which, and what to do.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import estimand as es
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "results.sqlite").write_text("Not a database.")
    ...     try:
    ...         es.Results.load(folder)
    ...     except es.RecordError as error:
    ...         print(error)
    Cannot use the record ... It is damaged, and was left as it is. ...
    """
