"""The three places where a progress bar is drawn: a terminal, a notebook and a log."""

import contextvars
import datetime
import os
import sys
import time
from typing import Any, NamedTuple, Protocol, TextIO

from estimand.support.display.notebook import escaped, kernel_shell

QUIET_SECONDS = 2.0  # A run that ends sooner would only flash a bar.
_LONGEST_LOG_SILENCE_SECONDS = 60.0  # Shows that a batch job is alive without flooding its log.
_BAR_COLUMNS = 16  # With the share and the time, leaves 50 of 80 columns for the text.


class Status(NamedTuple):
    """What a bar shows: plain text, the share done if it is known, and the figures beside it."""

    text: str
    fraction: float | None
    figures: str


def clock(seconds: float) -> str:
    """Write a duration as hours:minutes:seconds."""
    return str(datetime.timedelta(seconds=int(seconds)))


class Display(Protocol):
    """A place that shows a bar. It shows nothing before the first `draw`."""

    def draw(self, status: Status) -> None: ...

    def close(self, status: Status) -> None: ...


class _Terminal:
    """One line that is redrawn in place, below whatever the user's function prints."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._live: Any = None

    def draw(self, status: Status) -> None:
        from rich import console, live, progress_bar, table, text  # Most runs end before this.

        bar = progress_bar.ProgressBar(
            None if status.fraction is None else 1.0, status.fraction or 0.0, _BAR_COLUMNS
        )
        row = table.Table.grid(padding=(0, 1))
        row.add_column(no_wrap=True)
        row.add_column(no_wrap=True)
        row.add_row(bar, text.Text(status.figures), text.Text(status.text))
        if self._live is None:
            screen = console.Console(
                file=self._stream, force_jupyter=False, markup=False, emoji=False, highlight=False
            )
            self._live = live.Live(
                console=screen,
                auto_refresh=False,
                transient=True,
                # rich prints what it redirects above the bar, which would take it from a file.
                redirect_stdout=_is_terminal(sys.stdout),
                redirect_stderr=sys.stderr is self._stream,
            )
            self._live.start()
        self._live.update(row, refresh=True)

    def close(self, status: Status) -> None:
        if self._live is not None:
            self._live.stop()


class _Notebook:
    """One output of the running cell, updated in place and emptied at the end."""

    def __init__(self, shell: Any) -> None:
        self._shell = shell
        self._context = contextvars.copy_context()  # Tells the kernel which cell is drawing.
        self._id: str | None = None

    def draw(self, status: Status) -> None:
        if self._id is None:
            # It starts empty, or a console that cannot update an output would keep a stale bar.
            self._id = os.urandom(16).hex()
            self._publish("", "", update=False)
        value = "" if status.fraction is None else f' value="{status.fraction:.3f}"'
        html = (
            f'<div style="font-variant-numeric:tabular-nums"><progress{value}></progress>'
            f"&ensp;{escaped(status.figures)}&emsp;{escaped(status.text)}</div>"
        )
        self._publish(f"{status.text}  {status.figures}", html)

    def close(self, status: Status) -> None:
        if self._id is not None:
            self._publish("", "")  # Clearing the cell would also clear what the user has printed.

    def _publish(self, plain: str, html: str, update: bool = True) -> None:
        self._context.run(
            self._shell.display_pub.publish,
            {"text/plain": plain, "text/html": html},
            transient={"display_id": self._id},
            update=update,
        )


class _Log:
    """Whole lines, each time the run's age has doubled or a minute has passed, and at the end."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._began = time.monotonic()
        self._due = self._began + QUIET_SECONDS

    def draw(self, status: Status) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + min(now - self._began, _LONGEST_LOG_SILENCE_SECONDS)
            self.close(status)

    def close(self, status: Status) -> None:
        self._stream.write(f"{status.text}  [{status.figures}]\n")
        self._stream.flush()


def _is_terminal(stream: TextIO | None) -> bool:
    try:
        return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # A logger's stand-in for the stream, or a closed one.
        return False


def open_display(asked: bool, forked: bool) -> Display | None:
    """Choose where to draw. A log gets lines only if they were asked for."""
    if (shell := kernel_shell()) is not None and not forked:
        return _Notebook(shell)
    if _is_terminal(sys.stderr) and (asked or not forked):
        return _Terminal(sys.stderr)
    return _Log(sys.stderr) if asked and sys.stderr is not None else None
