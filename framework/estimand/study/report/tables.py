"""Tables, and their text in each format. What a user wrote is escaped in all of them."""

import csv
import functools
import io
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from estimand.core.budget import Budget
from estimand.study.grid import budget_label
from estimand.support.errors import InvalidInput

DEFAULT_DIGITS = 4  # Significant digits: enough to compare results, and few enough to scan.
_MAX_LISTED = 8  # A longer list of numbers would not fit on a line, so its range is shown.
_SCIENTIFIC_FROM = 1e7  # A large number below this is shorter in full than with an exponent.
# A number as tables show it, or an empty field.
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?%?|inf|nan)|")
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SYMBOLS = {  # Those that pdfLaTeX does not take as they are, by their Unicode names.
    "LESS-THAN OR EQUAL TO": "le",
    "GREATER-THAN OR EQUAL TO": "ge",
    "ALMOST EQUAL TO": "approx",
    "INFINITY": "infty",
    "SQUARE ROOT": "surd",
    "PLUS-MINUS SIGN": "pm",
    **{  # Unicode spells lambda as "lamda".
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}": name
        for name in _GREEK.split()
    },
}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After \\ they would be its options.
    "\\": r"\textbackslash{}",
    "\N{MINUS SIGN}": r"\ensuremath{-}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{unicodedata.lookup(name): rf"\ensuremath{{\{macro}}}" for name, macro in _SYMBOLS.items()},
}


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
        return "; ".join(f"{shown(key)}: {shown(each, digits)}" for key, each in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        items = np.ravel(value).tolist() if isinstance(value, np.ndarray) else value
        if len(items) > _MAX_LISTED and all(isinstance(each, numbers.Real) for each in items):
            low, high = (shown(end(items), digits) for end in (np.min, np.max))
            return f"{low} to {high} ({len(items)} numbers)"
        return ", ".join(shown(each, digits) for each in items)
    return str(value)


def one_line(text: str) -> str:
    """Text with its line breaks and other control characters made spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def csv_text(lines: Iterable[Sequence[object]]) -> str:
    """CSV in which a spreadsheet finds no formula: text that could be one gets an apostrophe."""
    buffer = io.StringIO()
    escape = functools.cache(_escape_formula)
    csv.writer(buffer).writerows(
        [escape(field) if isinstance(field, str) else field for field in line] for line in lines
    )
    return buffer.getvalue()


def _escape_formula(text: str) -> str:
    like_formula = text.lstrip().startswith(tuple("=+-@")) or text.startswith(tuple("\t\r"))
    return f"'{text}" if like_formula and not _NUMBER.fullmatch(text) else text


@frozen
class Table:
    """A title, a header and lines of text."""

    title: str
    header: tuple[str, ...]
    lines: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, title: str, records: Any, *, drop_empty: bool = False) -> "Table":
        """Make a table from a list of dicts or a DataFrame."""
        given = records.to_dict("records") if hasattr(records, "to_dict") else records
        listed = list(given) if isinstance(given, Iterable) else [given]
        if not all(isinstance(record, Mapping) for record in listed):
            raise InvalidInput(
                f"A table must be a list of dicts, one for each line; got {records!r:.80}."
            )
        keys = list(dict.fromkeys(key for record in listed for key in record))
        if drop_empty:
            keys = [key for key in keys if any(shown(record.get(key)) for record in listed)]
        lines = (tuple(shown(record.get(key)) for key in keys) for record in listed)
        return cls(title, tuple(map(shown, keys)), tuple(lines))

    def with_column(self, name: str, values: Iterable[object]) -> "Table":
        """The table with one more column, on the right."""
        lines = ((*line, shown(value)) for line, value in zip(self.lines, values, strict=True))
        return Table(self.title, (*self.header, name), tuple(lines))

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers alone."""
        columns = range(len(self.header))
        return [all(_NUMBER.fullmatch(line[k]) for line in self.lines) for k in columns]

    def text(self) -> str:
        """Aligned columns, for a terminal."""
        lines = [[one_line(field) for field in line] for line in (self.header, *self.lines)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        formats = [
            f"{'>' if right else '<'}{width}"
            for right, width in zip(self.numeric, widths, strict=True)
        ]
        return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)

    def markdown(self) -> str:
        """A pipe table under its title."""

        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", one_line(text))

        lines = [list(map(escaped, line)) for line in (self.header, *self.lines)]
        lines.insert(1, ["--:" if right else ":--" for right in self.numeric])
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"### {escaped(self.title)}\n\n{body}"

    def latex(self) -> str:
        """A captioned table that needs no package."""

        def escaped(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in one_line(text))

        def field(text: str) -> str:
            """A number in mathematics mode, with its exponent as a power of ten."""
            if not text or not _NUMBER.fullmatch(text) or text.endswith(("inf", "nan")):
                return escaped(text)
            mantissa, _, exponent = escaped(text).replace(",", "{,}").partition("e")
            power = rf" \times 10^{{{int(exponent)}}}" if exponent[1:].isdecimal() else None
            return escaped(text) if exponent and not power else f"${mantissa}{power or ''}$"

        columns = "".join("r" if right else "l" for right in self.numeric)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{escaped(self.title)}}}",
                rf"\begin{{tabular}}{{{columns}}}",
                r"\hline",
                " & ".join(map(escaped, self.header)) + r" \\",
                r"\hline",
                *(" & ".join(map(field, line)) + r" \\" for line in self.lines),
                r"\hline",
                r"\end{tabular}",
                "\\end{table}\n",
            ]
        )

    def csv(self) -> str:
        """Comma-separated values."""
        return csv_text([self.header, *self.lines])
