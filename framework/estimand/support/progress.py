"""The progress bar."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 2.0  # A run that ends sooner would only flash a bar.
_REDRAW_SECONDS = 0.1  # Often enough to look smooth, and too seldom to cost time.


class Progress:
    """Counts blocks, and draws them on standard error.

    Parameters
    ----------
    show : bool or None
        None shows the bar on a terminal, once the run has lasted two seconds.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._due = time.monotonic() + (_QUIET_SECONDS if show is None else 0.0)
        self._done = self._total = 0
        self._bar: rich.progress.Progress | None = None

    def __reduce__(self) -> tuple[type["Progress"], tuple[bool]]:
        return Progress, (False,)  # A copy in another process draws nothing.

    def expect(self, blocks: int) -> None:
        """Add blocks to the work known so far."""
        self._total += blocks

    def advance(self) -> None:
        """Count one block as done."""
        self._done += 1
        if self._show is not False and time.monotonic() >= self._due:
            self._due = time.monotonic() + _REDRAW_SECONDS
            self._draw()

    def _draw(self) -> None:
        if self._show is None:
            self._show = sys.stderr is not None and sys.stderr.isatty()
            if not self._show:
                return
        if self._bar is None:
            import rich.console  # Most runs end before a bar is due, and skip this import.
            import rich.progress

            console = rich.console.Console(stderr=True)
            self._bar = rich.progress.Progress(console=console, transient=console.is_terminal)
            self._bar.add_task("Estimating")
            self._bar.start()
        total = max(self._total, self._done)
        self._bar.update(self._bar.task_ids[0], completed=self._done, total=total)

    def close(self) -> None:
        """Take the bar down."""
        if self._bar is not None:
            self._draw()
            self._bar.stop()
