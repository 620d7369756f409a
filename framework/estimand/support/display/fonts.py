"""Finding installed fonts for the characters that matplotlib's own font lacks."""

import functools
import re
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.text import Text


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


def find_fonts(text: "Text") -> set[str]:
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
