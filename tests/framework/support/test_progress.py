"""The progress bar. A real kernel draws it in tests/browser/check_notebook.py."""

import io
import math
import sys
import threading
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

from estimand.support import progress
from estimand.support.progress import Progress

TEXT = "[/red] <b> $1"
PATIENCE = 60  # Seconds, after which a bar that never came fails the test.


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if TEXT in text:
            self.drawn.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def _quick_ticker(monkeypatch):
    monkeypatch.setattr(progress, "_ticker", progress._Ticker())
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.01)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setenv("TERM", "xterm")


def test_with_nowhere_to_draw_no_thread_starts(monkeypatch, capsys):
    monkeypatch.setattr(threading, "Thread", None)
    with closing(Progress(None)) as bar:
        bar.expect(1)
        bar.follow(lambda: (TEXT, 0.5))
        bar.advance()
    assert capsys.readouterr() == ("", "")


def test_a_terminal_shows_the_bar_while_the_run_is_blocked(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with closing(Progress(None)) as bar:
        bar.follow(lambda: (f"{TEXT}\x1b[2J", 0.25))
        assert screen.drawn.wait(PATIENCE)
        print("for a file")
    assert "25%" in screen.getvalue()
    assert "\x1b[2J" not in screen.getvalue()
    assert "\x1b[?25h" in screen.getvalue()  # The cursor is back.
    assert sys.stderr is screen
    assert capsys.readouterr().out == "for a file\n"


def test_a_notebook_updates_one_output_and_leaves_it_empty(monkeypatch):
    sent, drawn = [], threading.Event()

    def publish(data, transient, update):
        sent.append((data["text/html"], transient["display_id"], update))
        if "<progress" in data["text/html"]:
            drawn.set()

    shell = SimpleNamespace(kernel=object(), display_pub=SimpleNamespace(publish=publish))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with closing(Progress(None)) as bar:
        bar.follow(lambda: (TEXT, None))
        assert drawn.wait(PATIENCE)
    pages, ids, updates = zip(*sent, strict=True)
    assert (len(set(ids)), updates.count(False), pages[-1]) == (1, 1, "")
    assert "&lt;b&gt;" in pages[1]


@pytest.mark.parametrize(("fraction", "shown"), [(None, 25), (math.nan, 25), (0.6, 60), (7, 100)])
def test_a_log_says_where_a_run_stopped(fraction, shown, capsys):
    with suppress(KeyboardInterrupt), closing(Progress(True)) as bar:
        bar.expect(4)
        bar.advance()
        bar.follow(lambda: (TEXT, fraction))
        raise KeyboardInterrupt
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith(f"{TEXT}  [{shown}% ")
    assert last.endswith(", stopped]")


def test_a_closed_stream_does_not_cost_the_run(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    with closing(Progress(True)) as bar:
        bar.follow(lambda: (TEXT, None))
        stream.close()
    assert bar._display is None
