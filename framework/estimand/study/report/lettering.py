"""Making a figure's text say what the user wrote, in fonts that have its characters."""

import re
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from estimand.study.text import Math, pieces
from estimand.support.display.fonts import find_fonts
from estimand.support.display.text import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def mathtext(text: str) -> str:
    """Text as matplotlib must be given it, to typeset a `Math`'s formulas and nothing else."""
    return "".join(
        _formula(source) if is_formula else _printable(source).replace("$", r"\$")
        for source, is_formula in pieces(text)
    )


def _formula(source: str) -> str:
    # Mathtext slants blackboard letters, which LaTeX never does.
    return "$" + re.sub(r"\\mathbb\{\w+\}", r"\\mathrm{\g<0>}", source) + "$"


def _printable(text: str) -> str:
    return "\n".join(map(one_line, text.split("\n")))


def _label(text: str, names: Collection[str]) -> str:
    """A label of a plot. Matplotlib's own use of dollars stands, but not inside a plain name."""
    from matplotlib import cbook
    from matplotlib.mathtext import MathTextParser

    if isinstance(text, Math):
        return mathtext(text)
    for name in names:
        text = text.replace(name, mathtext(name))
    text = _printable(text)
    try:
        for line in filter(cbook.is_math_text, text.split("\n")):
            MathTextParser("path").parse(line)
    except ValueError:
        return re.sub(r"(?<!\\)\$", r"\\$", text)
    return text


def set_labels(figure: "Figure", names: Iterable[str]) -> set[str]:
    """Prepare every label for drawing, and return the characters that no installed font has.

    `names` are those of the study's problems and methods.
    """
    from matplotlib import category, text, ticker

    plain = [name for name in names if "$" in name and not isinstance(name, Math)]
    wrapped: dict[str, str] = {name: name for name in names if isinstance(name, Math)}
    missing: set[str] = set()

    def prepare(label: text.Text) -> None:
        if label.get_parse_math():
            label.set_text(_label(wrapped.get(label.get_text(), label.get_text()), plain))
        missing.update(find_fonts(label))

    # Tick labels are rewritten at each drawing, so those made of a user's text are first fixed.
    worded = (category.StrCategoryFormatter, ticker.FixedFormatter, ticker.FuncFormatter)
    axes = [axis for each in figure.axes for axis in (each.xaxis, each.yaxis)]
    ticks = {
        a: a.get_majorticklabels() for a in axes if isinstance(a.get_major_formatter(), worded)
    }
    before = {axis: [label.get_text() for label in labels] for axis, labels in ticks.items()}
    for label in dict.fromkeys(figure.findobj(text.Text)):
        if label.get_text():
            prepare(label)
    for axis, labels in ticks.items():
        if (after := [label.get_text() for label in labels]) != before[axis]:
            axis.set_major_locator(ticker.FixedLocator(list(axis.get_majorticklocs())))
            axis.set_major_formatter(ticker.FixedFormatter(after))
    return missing
