"""What every view in a notebook needs: the kernel, and HTML in which users' text stays text."""

import html
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from estimand.support.display.text import printable

# For rules beside text. Each shows on a light and on a dark background.
GREEN, AMBER, RED, GREY = "#009e73", "#e69f00", "#e5484d", "#888888"
_MAX_LISTED = 10  # Warnings or notes of one kind, each of which takes several lines.
_LONGEST_UNBROKEN = 28  # Characters. A name stays on one line, and a sentence may be broken.
_PADDING = "padding:0.3em 0.7em"

# MathJax typesets what stands between two dollar signs, or after a backslash, even if they are
# written as entities. It does not look for a delimiter across the edge of an element.
_DELIMITERS = str.maketrans({"$": "<span>&#36;</span>", "\\": "<span>&#92;</span>"})


def escaped(text: object, formula: bool = False) -> str:
    """Write text as the content of an HTML element, which MathJax leaves alone unless a formula."""
    content = html.escape(printable(str(text)))
    return content if formula else content.translate(_DELIMITERS)


def kernel_shell() -> Any:
    """Return IPython's shell if this process is a Jupyter kernel, or None. It imports nothing."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if getattr(shell, "kernel", None) is not None else None


def element(tag: str, content: str, style: str = "") -> str:
    """Wrap HTML in an element.

    Styles are inline, since Jupyter drops a style sheet from a notebook that is not trusted. None
    of them sets the colour of text or of its background, so that the theme's colours hold.
    """
    return f'<{tag} style="{style}">{content}</{tag}>' if style else f"<{tag}>{content}</{tag}>"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 call" or "1,024 calls"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def paragraph(content: str) -> str:
    """A line of HTML above or below a table."""
    return element("div", content, "margin:0.4em 0;overflow-wrap:anywhere")


def remark(label: str, content: str, colour: str = GREY) -> str:
    """A labelled paragraph of HTML, with a coloured rule beside it."""
    style = (
        f"margin:0.4em 0;padding-left:0.6em;border-left:3px solid {colour};overflow-wrap:anywhere"
    )
    return element("div", f"<b>{label}</b> {content}", f"{style};white-space:pre-line")


def folded(summary: str, content: str) -> str:
    """HTML that is hidden until its summary is clicked."""
    return element("details", element("summary", summary, "cursor:pointer") + content)


def listed(parts: Sequence[str], noun: str) -> str:
    """The first few of some paragraphs, and a count of the others."""
    hidden = len(parts) - _MAX_LISTED
    more = paragraph(f"… and {counted(hidden, f'more {noun}')}.") if hidden > 0 else ""
    return "".join(parts[:_MAX_LISTED]) + more


def table(
    header: Sequence[str], lines: Sequence[Sequence[str] | str], numeric: Sequence[bool]
) -> str:
    """A table of fields that are HTML already. A line that is one string spans every column."""
    sides = ["right" if right else "left" for right in numeric]

    def field(tag: str, content: str, side: str) -> str:
        short = side == "right" or len(content) <= _LONGEST_UNBROKEN
        return element(
            tag, content, f"{_PADDING};text-align:{side}" + ";white-space:nowrap" * short
        )

    def row(tag: str, line: Sequence[str] | str) -> str:
        if isinstance(line, str):
            style = f"{_PADDING};text-align:center"
            return f'<tr><td colspan="{len(sides)}" style="{style}">{line}</td></tr>'
        return element("tr", "".join(map(partial(field, tag), line, sides)))

    head = element("thead", row("th", header))
    body = element("tbody", "".join(row("td", line) for line in lines))
    style = "margin:0.4em 0;width:auto;border-collapse:collapse;font-variant-numeric:tabular-nums"
    return element("div", element("table", head + body, style), "overflow-x:auto")
