"""Tables, and their text in each format. What a user wrote is escaped in all of them."""

import csv
import functools
import io
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import evolve, frozen

from estimand.core.budget import Budget
from estimand.study.grid import budget_label
from estimand.study.text import joined, pieces
from estimand.support.display.text import one_line, printable
from estimand.support.errors import InvalidInput

DEFAULT_DIGITS = 4  # Significant digits: enough to compare results, and few enough to scan.
_MAX_LISTED = 8  # A longer list of numbers would not fit on a line, so its range is shown.
_SCIENTIFIC_FROM = 1e7  # A large number below this is shorter in full than with an exponent.
# A number as tables show it, or an empty field.
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?%?|inf|nan)|")
_QUANTITY = re.compile(rf"({_NUMBER.pattern})( ± ({_NUMBER.pattern}))?|n/a")
_MAX_NOTES = 12  # Under one table or claim. More would bury what they qualify.
_MARKDOWN_FORMULA = {r"\|": r"\Vert ", "|": r"\vert ", "<": r"\lt ", ">": r"\gt ", "](": "] ("}
_MISSING = "n/a"  # In place of a statistic that has no data. pandas reads it as NaN.


def shown(value: Any, digits: int = DEFAULT_DIGITS) -> str:
    """A value of any kind as short text, with numbers to this many significant digits."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        whole = math.isfinite(number) and 10**digits <= abs(number) < _SCIENTIFIC_FROM
        return f"{number:.0f}" if whole else f"{number:.{digits}g}"
    if isinstance(value, Budget):
        return budget_label(value)
    if isinstance(value, Mapping):
        return _listed("; ", [joined(shown(k), ": ", shown(v, digits)) for k, v in value.items()])
    if isinstance(value, list | tuple | np.ndarray):
        items = np.ravel(value).tolist() if isinstance(value, np.ndarray) else value
        if len(items) > _MAX_LISTED and all(isinstance(each, numbers.Real) for each in items):
            low, high = (shown(end(items), digits) for end in (np.min, np.max))
            return f"{low} to {high} ({len(items)} numbers)"
        return _listed(", ", [shown(each, digits) for each in items])
    return str(value)


def _listed(separator: str, texts: list[str]) -> str:
    return joined(*[part for text in texts for part in (separator, text)][1:])


def csv_text(lines: Iterable[Sequence[object]]) -> str:
    """CSV in which a spreadsheet finds no formula: text that could be one gets an apostrophe.

    Unless it is all ASCII it starts with a byte-order mark, without which Excel misreads UTF-8.
    """
    buffer = io.StringIO()
    escape = functools.cache(_escape_formula)
    csv.writer(buffer).writerows(
        [escape(field) if isinstance(field, str) else field for field in line] for line in lines
    )
    text = buffer.getvalue()
    return text if text.isascii() else "\N{BYTE ORDER MARK}" + printable(text)


def _escape_formula(text: str) -> str:
    like_formula = text.lstrip().startswith(tuple("=+-@")) or text.startswith(tuple("\t\r"))
    return f"'{text}" if like_formula and not _NUMBER.fullmatch(text) else text


def _records(given: Any) -> list[Any]:
    """A table's lines, each of which should be a mapping."""
    if hasattr(given, "reset_index"):
        frame = given.to_frame(given.name or "value") if given.ndim == 1 else given
        # After groupby or pivot the index holds the labels. One that only counts lines is left out.
        labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
        if labelled and not any(name in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        return list(frame.to_dict("records"))
    if hasattr(given, "to_dict"):
        return list(given.to_dict("records"))
    if isinstance(given, Mapping) and all(
        isinstance(column, list | tuple | range | np.ndarray) for column in given.values()
    ):
        with suppress(TypeError, ValueError):  # The columns differ in length.
            return [
                dict(zip(given, line, strict=True)) for line in zip(*given.values(), strict=True)
            ]
    return list(given) if isinstance(given, Iterable) else [given]


def abridged(notes: Sequence[str]) -> tuple[str, ...]:
    """The first few notes and the last, which is a claim's conclusion, with a count of the rest."""
    if len(notes) <= _MAX_NOTES:
        return tuple(notes)
    hidden = f"There are {len(notes) - _MAX_NOTES + 1:,} more caveats."
    return (*notes[: _MAX_NOTES - 2], hidden, notes[-1])


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)


def _markdown(text: str) -> str:
    parts = []
    for source, is_formula in pieces(text):
        if is_formula:  # A renderer without mathematics must find no column, tag or link in it.
            for old, new in _MARKDOWN_FORMULA.items():
                source = source.replace(old, new)
            parts.append(f"${source.strip()}$")
        else:
            parts.append(re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", one_line(source)))
    return "".join(parts)


@frozen
class Table:
    """A title, a header, lines of text, and the notes that go below them."""

    title: str
    header: tuple[str, ...]
    lines: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, title: str, records: Any, *, drop_empty: bool = False) -> "Table":
        """Make a table from a list of dicts, a dict of columns, a DataFrame or a Series."""
        listed = _records(records)
        if not all(isinstance(record, Mapping) for record in listed):
            raise InvalidInput(
                f"A table must be a list of dicts, one for each line, or a dict of columns of one "
                f"length; got {records!r:.80}."
            )
        keys = list(dict.fromkeys(key for record in listed for key in record))
        if drop_empty:
            keys = [key for key in keys if any(shown(record.get(key)) for record in listed)]
        lines = (tuple(shown(record.get(key)) for key in keys) for record in listed)
        return cls(title, tuple(map(shown, keys)), tuple(lines))

    def with_column(self, name: str, values: Iterable[object]) -> "Table":
        """The table with one more column, on the right."""
        lines = ((*line, shown(value)) for line, value in zip(self.lines, values, strict=True))
        return evolve(self, header=(*self.header, name), lines=tuple(lines))

    def with_caveats(self, caveats: tuple[str, ...]) -> "Table":
        """The table with the caveats of its statistics as notes, which explain any NaN."""
        lines = (
            tuple(_MISSING if f in ("nan", "nan%") else f for f in line) for line in self.lines
        )
        return evolve(self, lines=tuple(lines), notes=abridged(caveats)) if caveats else self

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers alone."""
        columns = range(len(self.header))
        return [all(_QUANTITY.fullmatch(line[k]) for line in self.lines) for k in columns]

    def text(self) -> str:
        """Aligned columns, for a terminal."""
        lines = [[one_line(field) for field in line] for line in (self.header, *self.lines)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])

        def padded(field: str, width: int, right: bool) -> str:
            gap = " " * (width - _width(field))
            return gap + field if right else field + gap

        numeric = self.numeric
        return "\n".join("  ".join(map(padded, line, widths, numeric)).rstrip() for line in lines)

    def markdown(self) -> str:
        """A pipe table under its title."""
        lines = [list(map(_markdown, line)) for line in (self.header, *self.lines)]
        lines.insert(1, ["--:" if right else ":--" for right in self.numeric])
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        notes = "".join(f"\n{_markdown(note)}\n" for note in self.notes)
        return f"### {_markdown(self.title)}\n\n{body}{notes}"

    def csv(self) -> str:
        """Comma-separated values."""
        return csv_text([self.header, *self.lines])
