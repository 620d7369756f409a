"""What a statistic left out or could not resolve, carried to the claim or table that used it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from attrs import Factory, define

from estimand.study.text import joined
from estimand.support.errors import InvalidInput

T = TypeVar("T")


class NoData(InvalidInput):
    """The question is valid, but the selected rows cannot answer it."""


@define
class Caveats:
    """Collects the caveats of the statistics that one check, table or plot computes.

    Attributes
    ----------
    allow_gaps : bool
        Whether a statistic that has no data is NaN, where it would otherwise raise `NoData`.
    shift : int
        A statistic below its reference's error bar is moved by this many of those bars.
    methods : dict
        From the text of each caveat to the methods that it concerns, so that it is said once.
    has_gaps : bool
        Whether any statistic came out as NaN.
    answered : bool
        Whether any statistic had data.
    empty : bool
        Whether a split had no rows, so that a loop over its parts checked nothing.
    unresolved : bool
        Whether any statistic was below its reference's error bar.
    """

    allow_gaps: bool = False
    shift: int = 0
    methods: dict[str, list[str]] = Factory(dict)
    has_gaps: bool = False
    answered: bool = False
    empty: bool = False
    unresolved: bool = False

    @property
    def sentences(self) -> tuple[str, ...]:
        """The caveats, in the order in which they arose."""
        return tuple(_sentence(text, methods) for text, methods in self.methods.items())


def quoted(names: Iterable[str]) -> str:
    """Names in quotes, with their formulas kept."""
    return joined(*[part for name in dict.fromkeys(names) for part in (", ", "'", name, "'")][1:])


def _sentence(text: str, methods: Sequence[str]) -> str:
    return joined(text, " ", quoted(methods), ".") if methods else text


_collector: ContextVar[Caveats | None] = ContextVar("caveats", default=None)


@contextmanager
def collecting(*, allow_gaps: bool = False, shift: int = 0) -> Iterator[Caveats]:
    """Collect the caveats of the statistics computed in this block, in place of warning of them."""
    caveats = Caveats(allow_gaps, shift)
    token = _collector.set(caveats)
    try:
        yield caveats
    finally:
        _collector.reset(token)


def current() -> Caveats:
    """The active collector, or one that nobody reads."""
    return _collector.get() or Caveats()


def add(text: str, category: type[Warning] | None = None, methods: Sequence[str] = ()) -> None:
    """Give a caveat to the collector. Without one, it is a warning of `category`, if any.

    The names of any `methods` end the sentence that `text` begins.
    """
    if (caveats := _collector.get()) is not None:
        caveats.methods.setdefault(text, []).extend(methods)
    elif category is not None:
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_globals.get("__name__", "").startswith("estimand."):
            frame, level = frame.f_back, level + 1
        warnings.warn(_sentence(text, methods), category, stacklevel=level)


def with_gaps(make: Callable[[], T]) -> tuple[T, tuple[str, ...]]:
    """Make a table or a plot, with NaN for the statistics that have no data, and its caveats.

    The first attempt allows no gaps, since `make` may catch the error and fill the gap itself.
    If nothing but gaps comes of the second, the first one's error stands.
    """
    try:
        with collecting() as caveats:
            return make(), caveats.sentences
    except NoData as error:
        first = error
    with collecting(allow_gaps=True) as caveats:
        made = make()
    if not caveats.answered:
        raise first
    return made, caveats.sentences
