"""What a study asserts, and what a paper printed."""

from collections.abc import Callable
from typing import Any, final

import numpy as np
from attrs import frozen

from estimand.study.grid import takes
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
    """A statement that the results must bear out.

    Parameters
    ----------
    text : str
    check : callable
        Takes the `Results`. With a bound, it returns the measured figure: a number, or several that
        must all be within the bounds. Without, it returns a bool or ``(bool, figure)``.
    at_least, at_most : float, optional
    paper : float or str, optional
        The figure that the paper prints, to be shown beside the measured one.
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
            checked_text("text", text), takes("check", check, "results"), low, high, paper
        )

    def _judge(self, results: Results) -> tuple[bool, object]:
        """Whether the claim holds, and the measured figure."""
        answer = self.check(results)
        if self.at_least is None and self.at_most is None:
            held, figure = answer if _is_pair(answer) else (answer, None)
            if np.asarray(held).dtype != bool or np.size(held) == 0:
                raise InvalidInput(
                    f"check must return a bool or (bool, figure); got {answer!r:.80}. To return "
                    "the figure alone, give the claim at_least or at_most."
                )
            return bool(np.all(held)), figure
        figures = np.asarray(list(answer.values()) if isinstance(answer, dict) else answer)
        if figures.dtype.kind not in "iuf" or figures.size == 0 or _is_pair(answer):
            raise InvalidInput(
                f"With at_least or at_most, check must return numbers; got {answer!r:.80}."
            )
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.at_most is None else self.at_most
        return bool(np.all((low <= figures) & (figures <= high))), answer


def _is_pair(answer: object) -> bool:
    """Whether this is a verdict with its figure, rather than two verdicts or two figures."""
    if not isinstance(answer, tuple) or len(answer) != 2:
        return False
    return np.asarray(answer[0]).dtype == bool and not isinstance(answer[1], bool | np.bool_)


@final
@frozen(init=False)
class Printed:
    """A figure from a paper, shown beside ours with no verdict.

    Parameters
    ----------
    label : str
        Where it is printed, and what it is.
    paper : float or str
    ours : callable
        Takes the `Results` and returns our figure.
    note : str, optional
        Why the two differ, if they do.
    """

    label: str
    paper: object
    ours: Callable[[Results], Any]
    note: str

    def __init__(
        self, label: str, paper: object, ours: Callable[[Results], Any], *, note: str = ""
    ) -> None:
        self.__attrs_init__(
            checked_text("label", label), paper, takes("ours", ours, "results"), str(note)
        )
