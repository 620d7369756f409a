"""Making a figure's text say what the user wrote, in fonts that have its characters."""

import functools
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from estimand.study.report.tables import one_line
from estimand.study.text import Math, pieces

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text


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


@functools.cache
def _characters(file: str) -> frozenset[int]:
    """The code points that a font can draw as outlines; none if it cannot be read."""
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError, ValueError):
        font = FT2Font(file)
        # The Last Resort font claims every character, and draws a box for it.
        if font.scalable and not font.family_name.replace(" ", "").startswith("LastResort"):
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _system_fonts() -> tuple[str, ...]:
    """Every font file, read afresh since matplotlib's list misses those installed after it.

    Upright TrueType comes first: it is the kind that a PDF embeds best.
    """
    from matplotlib import font_manager

    files = {*font_manager.findSystemFonts(), *(f.fname for f in font_manager.fontManager.ttflist)}
    styled = re.compile(r"bold|italic|oblique|light|thin|mono", re.IGNORECASE)
    usable = (file for file in files if "emoji" not in file.lower())  # Their glyphs are bitmaps.
    return tuple(sorted(usable, key=lambda f: (bool(styled.search(f)), f.endswith("otf"), f)))


@functools.cache
def _family_with(character: str) -> str | None:
    """An installed font family that has a character."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    for file in _system_fonts():
        if ord(character) in _characters(file):
            with suppress(OSError, RuntimeError, ValueError):
                if all(entry.fname != file for entry in manager.ttflist):
                    manager.addfont(file)
                return next(entry.name for entry in manager.ttflist if entry.fname == file)
    return None


def _find_fonts(text: "Text") -> set[str]:
    """Give a label its fonts. Characters that no font has become their codes, and are returned."""
    from matplotlib import cbook, font_manager

    source = text.get_text()
    if source.isascii():
        return set()
    known = _characters(font_manager.findfont(text.get_fontproperties()))
    families = {
        c: _family_with(c) for c in sorted(set(source)) if c != "\n" and ord(c) not in known
    }
    if extra := list(dict.fromkeys(filter(None, families.values()))):
        own = text.get_fontfamily()
        # Beside a formula, matplotlib uses the first family alone.
        text.set_fontfamily([*extra, *own] if cbook.is_math_text(source) else [*own, *extra])
    missing = {character for character, family in families.items() if family is None}
    text.set_text("".join(f"[U+{ord(c):04X}]" if c in missing else c for c in source))
    return missing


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
        missing.update(_find_fonts(label))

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
