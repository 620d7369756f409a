"""The progress bar of a study."""

import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from estimand.support.display.bars import Status, clock
from estimand.support.progress import Progress

_TITLE_WIDTH = 40  # Leaves half of a narrow terminal for the bar.


class _Cells(Progress):
    """Counts the cells of a study. Those that an earlier run finished say nothing of the speed."""

    def __init__(self, title: str, kept: int, show: bool | None) -> None:
        super().__init__(show)
        self._title, self._kept = textwrap.shorten(title, _TITLE_WIDTH), kept

    def _status(self, finished: bool) -> Status:
        done, total = self._kept + self._done, self._kept + self._total
        seconds = time.monotonic() - self._began
        figures = f"{done}/{total} cells in {clock(seconds)}"
        if self._done:
            figures += f", {clock(seconds * (total - done) / self._done)} left"
        return Status(self._title, done / total, figures)


@contextmanager
def progress_bar(
    title: str, total: int, left: int, show: bool | None
) -> Iterator[Callable[[], None]]:
    """Show the cells done and the time left. Yields a function to call after each cell."""
    with closing(_Cells(title, total - left, show if left else False)) as bar:
        bar.expect(left)
        yield bar.advance
