"""The progress bar, on a terminal, in a notebook or in a log.

A run only stores its state. One background thread draws it, so the bar keeps ticking while a slow
call blocks the run.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from estimand.support.display.bars import QUIET_SECONDS, Status, clock, open_display
from estimand.support.display.text import one_line

_REDRAW_SECONDS = 0.25  # Often enough to look alive, and too seldom to cost time.


class _Ticker:
    """The thread that draws. A loop of short runs shares it, and it ends when no run is left."""

    def __init__(self, forked: bool = False) -> None:
        self.forked = forked  # Forked workers share their parent's screen, and leave it alone.
        self._bars: list[Progress] = []
        self._lock = threading.Lock()
        self._running = False

    def add(self, bar: "Progress") -> None:
        with self._lock, suppress(RuntimeError):  # Where no thread can start, the run goes on.
            self._bars.append(bar)
            if not self._running:
                threading.Thread(target=self._tick, name="estimand-progress", daemon=True).start()
                self._running = True

    def remove(self, bar: "Progress") -> None:
        with self._lock, suppress(ValueError):
            self._bars.remove(bar)

    def _tick(self) -> None:
        while True:
            time.sleep(_REDRAW_SECONDS)
            with self._lock:
                if not self._bars:
                    self._running = False
                    return
                oldest = self._bars[0]  # The bars of nested runs would draw over each other.
            oldest._draw()


_ticker = _Ticker()


def _forget_parents_ticker() -> None:
    global _ticker
    _ticker = _Ticker(forked=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_ticker)


class Progress:
    """The state of a run, shown from `start` or the first news until `close`.

    Parameters
    ----------
    show : bool or None
        None shows the bar on a terminal or in a notebook, once the run has lasted two seconds.
        True shows it at once, and writes lines if standard error is a pipe or a file.
    """

    def __init__(self, show: bool | None) -> None:
        self._display = None if show is False else open_display(bool(show), _ticker.forked)
        self._waiting = self._display is not None
        self._began = time.monotonic()
        self._due = self._began + (0.0 if show else QUIET_SECONDS)
        self._done = self._total = 0
        self._news: Callable[[], tuple[str, float | None]] = lambda: ("", None)
        self._handled = sys.exception()  # The run may have been started in an `except` block.
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["Progress"], tuple[bool]]:
        return Progress, (False,)  # A copy in another process draws nothing.

    def start(self) -> None:
        """Let the bar appear when it is due. `close` must follow."""
        if self._waiting:
            with self._lock:
                if self._waiting:
                    self._waiting = False
                    _ticker.add(self)

    def expect(self, blocks: int) -> None:
        """Add blocks to the work known so far."""
        self._total += blocks
        self.start()

    def advance(self) -> None:
        """Count one block as done."""
        self._done += 1

    def follow(self, status: Callable[[], tuple[str, float | None]]) -> None:
        """Ask `status` for plain text at each drawing, and for the share done, if it knows that."""
        self._news = status
        self.start()

    def _status(self, finished: bool) -> Status:
        text, fraction = self._news()
        if finished:
            fraction = 1.0
        elif fraction is not None and not math.isnan(fraction):
            fraction = min(max(fraction, 0.0), 1.0)
        else:
            fraction = min(self._done / self._total, 1.0) if self._total else None
        share = "" if fraction is None else f"{int(100 * fraction)}% "
        return Status(text or "Estimating", fraction, share + clock(time.monotonic() - self._began))

    def _plain_status(self, finished: bool = False) -> Status:
        status = self._status(finished)
        return status._replace(text=one_line(status.text))

    def _draw(self) -> None:
        # A closed pipe or a lost frontend must not cost the user the run, or later runs their bars.
        with self._lock, suppress(Exception):
            if self._display is not None and time.monotonic() >= self._due:
                self._display.draw(self._plain_status())

    def close(self) -> None:
        """Take the bar down. Called while an exception passes, it marks the run as stopped."""
        if self._display is None:
            return
        _ticker.remove(self)  # First, since Ctrl-C may cut short the wait for the lock.
        finished = sys.exception() is self._handled
        with self._lock, suppress(OSError, ValueError):
            display, self._display, self._waiting = self._display, None, False
            status = self._plain_status(finished)
            if display is not None:
                figures = status.figures if finished else f"{status.figures}, stopped"
                display.close(status._replace(figures=figures))
