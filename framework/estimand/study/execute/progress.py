"""The progress bar of a study."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_TITLE_WIDTH = 40  # Leaves half of a narrow terminal for the bar.
_REFRESHES_PER_SECOND = 4  # Drawing takes time from the cells.
_SPEED_WINDOW_SECONDS = 3600  # Cells differ widely in cost, so the time left needs a long average.


@contextmanager
def progress_bar(
    title: str, total: int, left: int, show: bool | None
) -> Iterator[Callable[[], None]]:
    """Show the cells done and the time left. Yields a function to call after each cell."""
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show or not left:
        yield lambda: None
        return
    from rich import console, progress

    screen = console.Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=screen,
        transient=screen.is_terminal,
        refresh_per_second=_REFRESHES_PER_SECOND,
        speed_estimate_period=_SPEED_WINDOW_SECONDS,
    ) as bar:
        task = bar.add_task(
            textwrap.shorten(title, _TITLE_WIDTH), total=total, completed=total - left
        )
        yield lambda: bar.advance(task)
