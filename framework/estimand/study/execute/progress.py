"""The progress bar of a study."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total: int, left: int, show: bool | None
) -> Iterator[Callable[[], None]]:
    """Draw the cells done and the time left on standard error. Yields the function that counts."""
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
        refresh_per_second=4,
        speed_estimate_period=3600,
    ) as bar:
        task = bar.add_task(textwrap.shorten(title, 40), total=total, completed=total - left)
        yield lambda: bar.advance(task)
