"""What a study asserts, and what a paper printed."""

from collections.abc import Callable, Iterator, ValuesView
from typing import Any, final

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from estimand.study.analysis.caveats import collecting
from estimand.study.grid import checked_function
from estimand.study.results import Results
from estimand.support import checks
from estimand.support.errors import InvalidInput


def checked_text(argument: str, value: object) -> str:
    """Return `value` if it is text that is not blank, or raise `InvalidInput`."""
    if not isinstance(value, str) or not value.strip():
        raise InvalidInput(f"{argument} must be some text; got {value!r:.80}.")
    return value


@final
@frozen(init=False)
class Claim:
    """A statement about a study's results, with the function that checks it.

    A study passes only if all its claims hold.

    Parameters
    ----------
    text : str or Math
        The statement, as the report shows it.
    check : callable
        A function of the `Results`. If `at_least` or `at_most` is given, it returns the measured
        number, or a list or dict of numbers that must all lie within the bounds. Otherwise it
        returns a bool, or a list or dict of bools that must all be true. To show a number beside
        the verdict, it may return the pair ``(bool, number)``.
    at_least, at_most : float, optional
        The lowest and the highest value at which the claim holds.
    paper : float or str, optional
        A published value, to be shown beside the measured one.

    Notes
    -----
    A claim never holds merely because data are missing. Whatever its check returns, it fails if:

    - the check raises an error;
    - the check uses a slope that does not exist, such as that of an exact method;
    - the check only loops over a selection that matches no row; or
    - the check uses an RMSE or a bias that is smaller than the error bar of the reference, and
      moving that statistic by the error bar would change the verdict.

    Examples
    --------
    >>> import estimand as es
    >>> claims = [
    ...     es.Claim("It is near 1/2", lambda r: r.mean("value"), at_least=0.45, at_most=0.55),
    ...     es.Claim("It is exact", lambda r: r.mean("error") == 0),
    ... ]
    >>> line = es.Integral(lambda x: x[:, 0], 1)
    >>> results = es.Study("A line", {"line": line}, {"plain": "random"}, claims=claims).run()
    >>> [(verdict.text, verdict.held) for verdict in results.verdicts]
    [('It is near 1/2', True), ('It is exact', False)]
    """

    text: str
    check: Callable[[Results], Any]
    at_least: float | None
    at_most: float | None
    paper: object

    def __init__(
        self,
        text: str,
        check: Callable[[Results], Any],
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        paper: object = None,
    ) -> None:
        low = None if at_least is None else checks.real("at_least", at_least)
        high = None if at_most is None else checks.real("at_most", at_most)
        if low is not None and high is not None and low > high:
            raise InvalidInput(f"at_least is {low:g}, above at_most, {high:g}. Swap them.")
        self.__attrs_init__(
            checked_text("text", text),
            checked_function("check", check, "results"),
            low,
            high,
            paper,
        )

    def _evaluate(self, results: Results) -> tuple[bool, object, tuple[str, ...]]:
        """Whether the claim holds, what its check measured, and the caveats of its statistics."""
        with collecting() as caveats:
            held, measured = self._compare(results)
        objection = ""
        if caveats.has_gaps:  # A NaN can vanish on its way to the verdict, as in max(1, nan).
            objection = "The claim cannot hold, since a statistic that it uses does not exist."
        elif caveats.empty and not caveats.answered:
            objection = "The claim cannot hold, since no results match its selection."
        elif held and caveats.unresolved and not self._holds_for_any_reference(results):
            objection = (
                "The claim cannot hold, since the verdict changes within the reference's error "
                "bar. Give a more accurate reference."
            )
        return held and not objection, measured, (*caveats.sentences, *filter(None, [objection]))

    def _holds_for_any_reference(self, results: Results) -> bool:
        """Whether it holds with the statistics that are below their reference's error bar moved.

        If the reference is off by e, a bias is off by e and an RMSE by at most e.
        """
        for shift in (-1, 1):
            with collecting(shift=shift):
                if not self._compare(results)[0]:
                    return False
        return True

    def _compare(self, results: Results) -> tuple[bool, object]:
        """Whether the check's answer bears the claim out, and what it measured."""
        answer = self.check(results)
        if isinstance(answer, Iterator | ValuesView):
            answer = list(answer)
        if self.at_least is None and self.at_most is None:
            held, measured = answer if _is_verdict_with_value(answer) else (answer, None)
            if isinstance(held, dict):  # It shows which of its entries failed.
                measured = held if measured is None else measured
            verdicts = _flattened(held)
            if verdicts.dtype != bool or verdicts.size == 0:
                raise InvalidInput(
                    f"check must return a bool or (bool, measured); got {answer!r:.80}. To return "
                    "the measured value alone, give the claim at_least or at_most."
                )
            return bool(verdicts.all()), measured
        values = _flattened(answer)
        if values.dtype.kind not in "iuf" or values.size == 0 or _is_verdict_with_value(answer):
            raise InvalidInput(
                f"With at_least or at_most, check must return numbers; got {answer!r:.80}."
            )
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        return bool(np.all((low <= values) & (values <= high))), answer


def _flattened(answer: Any) -> NDArray[Any]:
    """All the entries of nested lists, dicts and arrays, which may differ in shape."""
    parts = list(answer.values()) if isinstance(answer, dict) else answer
    if not isinstance(parts, list | tuple) or not parts:
        return np.ravel(parts)
    arrays = [_flattened(part) for part in parts]
    # An empty part measured nothing, so the others must not pass for the whole.
    if not all(array.size and array.dtype.kind in "biuf" for array in arrays):
        return np.empty(0)
    return np.concatenate(arrays)


def _is_verdict_with_value(answer: object) -> bool:
    """Whether this is ``(bool, measured)``, rather than two bools or two numbers."""
    if not isinstance(answer, tuple) or len(answer) != 2:
        return False
    return _flattened(answer[0]).dtype == bool and not isinstance(answer[1], bool | np.bool_)


@final
@frozen(init=False)
class Printed:
    """A number from a paper, to be shown beside the study's own. It cannot pass or fail.

    Parameters
    ----------
    label : str
        What the number is and where the paper prints it, such as ``"Table 1, price"``.
    paper : float or str
        The value that the paper prints.
    ours : callable
        A function of the `Results` that returns the study's value. If both values are numbers, the
        report also shows their ratio.
    note : str, optional
        Why the two differ, if they do.

    Examples
    --------
    >>> import estimand as es
    >>> square = es.Integral(lambda x: x[:, 0] ** 2, 1)
    >>> printed = es.Printed("Table 1, mean", 0.33, lambda r: r.mean("value"))
    >>> study = es.Study("A square", {"x^2": square}, {"Gauss": es.TensorGauss(4)}, printed=printed)
    >>> print(study.run())
    A square
    ...
    Table 1, mean   0.33  0.3333          1.01
    ...
    """

    label: str
    paper: object
    ours: Callable[[Results], Any]
    note: str

    def __init__(
        self, label: str, paper: object, ours: Callable[[Results], Any], *, note: str = ""
    ) -> None:
        self.__attrs_init__(
            checked_text("label", label),
            paper,
            checked_function("ours", ours, "results"),
            str(note),
        )
