"""Tables for LaTeX. They compile with pdfLaTeX and no package, and a user's text stays text."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from attrs import evolve

from estimand.study.report.tables import Table
from estimand.study.text import pieces
from estimand.support.display.text import one_line

_MAX_LINES = 36  # Of one float. More would run off the page of a standard class.
_FLOATS_BETWEEN_FLUSHES = 10  # LaTeX stops with an error once too many floats are waiting.
_WRAP_FROM = 40  # Characters. A column with a longer field is set as paragraphs.
_LINE_LENGTH = 90  # About the characters across a page, in a small font.
_WIDEST = 125  # Characters. A wider table would be shrunk to under 7 points.
_GAP = 3  # Characters between columns.
_MAX_KEYS = 3  # Columns repeated in each part of a wide table: a problem, a method and a budget.
_NARROWEST = 24  # Characters. In a narrower paragraph most lines would hold one or two words.

_NUMBER = r"([-+]?\d+(?:,\d+)*\.?\d*)(?:e([-+]?\d+))?(%?)"
_SIGNS = {"±": r"\pm", "<=": r"\le", ">=": r"\ge", " to ": "$ to $", ", ": "$, $"}
_GREEK = (
    "alpha beta gamma delta zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = (  # Each is followed by its macro, which LaTeX has without any package.
    "≤le ≥ge ≠neq ≈approx ≃simeq ≅cong ≡equiv \u223csim ∝propto ≪ll ≫gg ±pm ∓mp \u00d7times ÷div "
    "⋅cdot ∘circ \u2217ast ⊗otimes ⊕oplus ∞infty √surd ∂partial ∇nabla ∫int ∑sum ∏prod ∆Delta "
    "∈in ∉notin ⊂subset ⊆subseteq ⊃supset ⊇supseteq \u222acup ∩cap ∅emptyset ∀forall ∃exists "
    "∧wedge \u2228vee ⊥perp \u22a4top ‖Vert ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil "
    "→to ←gets "
    "↔leftrightarrow ↦mapsto ↑uparrow ↓downarrow ⇒Rightarrow ⇔Leftrightarrow ⋯cdots \u2113ell "
    "ℏhbar εvarepsilon ϵepsilon φvarphi ϕphi ϑvartheta \u03f1varrho ςvarsigma µmu"
)
_MATHEMATICS = {
    **{each[0]: rf"\{each[1:]}" for each in _SYMBOLS.split()},
    **{  # Unicode spells lambda as "lamda".
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}"
        ): rf"\{name}"
        for name in _GREEK.split()
    },
    "\N{MINUS SIGN}": "-",
    "\N{PRIME}": "{}'",
}
_TEXT = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After \\ they would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",  # The default text font has only curly quotes.
    "`": r"\textasciigrave{}",
    **{character: rf"\ensuremath{{{macro}}}" for character, macro in _MATHEMATICS.items()},
}
_IN_DEFAULT_FONT = "\u2013\u2014\u2018\u2019“”…°§¶†•©£€¡¿·ßæÆøØœŒłŁ\u0131\u00a0"
# The default font encoding has no glyph for these, or for any letter with an ogonek.
_NEEDS_T1 = "«»\u2039\u203a\u201a„ðÐþÞđĐŋŊąĄęĘįĮųŲǫǪ\u02db"
# The accented letters of Latin-1 and Latin Extended-A, which LaTeX builds from a letter and a mark.
_ACCENTED = {chr(k) for k in range(0xC0, 0x17F) if len(unicodedata.normalize("NFD", chr(k))) == 2}
_UNICODE_MACRO = r"""
% pdfLaTeX prints the code of a character that it lacks. To print the character itself, use
% XeLaTeX or LuaLaTeX with a font that has it.
\providecommand{\unicodechar}[2]{\ifdefined\Umathcode#1\else
  \ifcsname u8:\detokenize{#1}\endcsname#1\else
  \GenericWarning{}{LaTeX Warning: The character U+#2 needs XeLaTeX or LuaLaTeX}[U+#2]\fi\fi}
""".strip()
_SHRINK_TO_FIT = r"""% A table that is too wide is shrunk, if the graphicx package is loaded.
\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\makebox[\linewidth]{\usebox0}"""


def _script(character: str) -> tuple[str, str] | None:
    """For a superscript or a subscript: which of the two it is, and its plain character."""
    kind, _, code = unicodedata.decomposition(character).partition(" ")
    plain = kind in ("<super>", "<sub>") and " " not in code
    return (kind.strip("<>"), chr(int(code, 16))) if plain else None


def _character(character: str) -> str:
    if character in _TEXT:
        return _TEXT[character]
    if character in _NEEDS_T1:
        return rf"{{\ifdefined\Umathcode\else\fontencoding{{T1}}\selectfont\fi {character}}}"
    if character.isascii() or character in _ACCENTED or character in _IN_DEFAULT_FONT:
        return character
    if script := _script(character):
        return rf"\text{script[0]}script{{{_character(script[1])}}}"
    if unicodedata.category(character) == "Zs":
        return " "
    return rf"\protect\unicodechar{{{character}}}{{{ord(character):04X}}}"


def _formula(source: str) -> str:
    def symbol(match: re.Match[str]) -> str:
        character = match[0]
        if character in _MATHEMATICS:
            return rf"\ensuremath{{{_MATHEMATICS[character]}}}"
        return character if len(character) > 1 else rf"\mbox{{{_character(character)}}}"

    return "$" + re.sub(r"\\[ -~]|[&%#]|[^ -~]", symbol, source) + "$"


def escaped(text: str) -> str:
    """Text as LaTeX that prints it, with the formulas of a `Math` in mathematics mode."""
    parts = []
    for source, is_formula in pieces(text):
        if is_formula:
            parts.append(_formula(source))
        else:
            plain = "".join(map(_character, unicodedata.normalize("NFC", one_line(source))))
            parts.append(re.sub(r"([-',])(?=\1)", r"\1{}", plain))  # Pairs of these are ligatures.
    return "".join(parts)


def _field(text: str) -> str:
    """A field, with numbers in mathematics mode and their exponents as powers of ten."""

    def number(match: re.Match[str]) -> str:
        power = rf" \times 10^{{{int(match[2])}}}" if match[2] else ""
        return match[1].replace(",", "{,}") + power + (match[3] and r"\%")

    if not re.fullmatch(rf"([<>]= )?{_NUMBER}(( ± | to |, ){_NUMBER})?", text, re.ASCII):
        return escaped(text)
    return (
        "$"
        + re.sub("|".join(_SIGNS), lambda sign: _SIGNS[sign[0]], re.sub(_NUMBER, number, text))
        + "$"
    )


def _lengths(table: Table) -> list[int]:
    """The characters in the longest field of each column."""
    return [max(map(len, column)) for column in zip(table.header, *table.lines, strict=True)]


def _wrapped_widths(table: Table) -> list[int | None]:
    """For each column of long text, the characters on each of its lines; None for the others."""
    lengths = _lengths(table)
    long = [length for length in lengths if length > _WRAP_FROM]
    room = _LINE_LENGTH - sum(length + _GAP for length in lengths if length <= _WRAP_FROM)
    width = max(room // max(len(long), 1) - _GAP, _NARROWEST)
    return [width if length > max(_WRAP_FROM, width) else None for length in lengths]


def _split_columns(table: Table) -> list[Table]:
    """A wide table as several, each with the leading columns that say what a line is about."""
    widths = [_GAP + (w or n) for w, n in zip(_wrapped_widths(table), _lengths(table), strict=True)]
    labels = [
        not number or name == "budget"
        for name, number in zip(table.header, table.numeric, strict=True)
    ]
    keys = max([*labels[:_MAX_KEYS], False].index(False), 1)
    if sum(widths) <= _WIDEST or sum(widths[:keys]) > _LINE_LENGTH:
        return [table]
    groups = [list(range(keys))]
    for k in range(keys, len(widths)):
        if len(groups[-1]) > keys and sum(widths[j] for j in (*groups[-1], k)) > _WIDEST:
            groups.append(list(range(keys)))
        groups[-1].append(k)
    return [
        Table(table.title, header, tuple(lines))
        for group in groups
        for header, *lines in [
            [tuple(line[k] for k in group) for line in (table.header, *table.lines)]
        ]
    ]


def _split_lines(table: Table) -> Iterator[Table]:
    """A long table as several that each fit on a page."""
    widths, start, used = _wrapped_widths(table), 0, 0
    for k, line in enumerate(table.lines):
        height = max((len(f) // w + 1 for f, w in zip(line, widths, strict=True) if w), default=1)
        if used and used + height > _MAX_LINES:
            yield evolve(table, lines=table.lines[start:k])
            start, used = k, 0
        used += height
    yield evolve(table, lines=table.lines[start:])


def _tabular(table: Table) -> Iterator[str]:
    widths = _wrapped_widths(table)
    columns = "".join(
        f"p{{{width / _LINE_LENGTH:.2f}\\linewidth}}" if width else "r" if right else "l"
        for right, width in zip(table.numeric, widths, strict=True)
    )

    def row(fields: Iterable[str]) -> str:
        # Without the array package, a paragraph is set ragged only by ending it inside the field.
        set_fields = (
            rf"{{\raggedright\strut {field}\strut\par}}\vspace{{-\baselineskip}}"
            if width
            else field
            for field, width in zip(fields, widths, strict=True)
        )
        return " & ".join(set_fields) + r" \\"

    yield rf"\begin{{tabular}}{{{columns}}}"
    yield r"\hline\noalign{\smallskip}"
    yield row(map(escaped, table.header))
    yield r"\noalign{\smallskip}\hline\noalign{\smallskip}"
    yield from (row(map(_field, line)) for line in table.lines)
    yield r"\noalign{\smallskip}\hline"
    yield r"\end{tabular}%"


def _caption(title: str, name: str) -> str:
    caption = escaped(title)
    # The list of tables is set before this file has defined its macro.
    listed = re.sub(r"\\protect\\unicodechar\{.\}", "U+", caption)
    short = "" if listed == caption else f"[{{{listed}}}]"
    return rf"\caption{short}{{{caption}}}\label{{tab:{name}}}"


def latex(table: Table, name: str) -> str:
    """A table with the label ``tab:name``. A long or wide one is continued in further floats."""
    parts = [part for columns in _split_columns(table) for part in _split_lines(columns)]
    continued = rf"\tablename~\ref{{tab:{name}}} (continued)\par"
    lines = []
    for k, part in enumerate(parts):
        lines += [
            *([r"\clearpage"] if k and k % _FLOATS_BETWEEN_FLUSHES == 0 else []),
            r"\begin{table}",
            r"\centering",
            continued if k else _caption(table.title, name),
            r"\smallskip\small\sbox0{%",
            *_tabular(part),
            "}",
            _SHRINK_TO_FIT,
            *(
                rf"\par\smallskip{{\footnotesize\raggedright {escaped(note)}\par}}"
                for note in (table.notes if part is parts[-1] else ())
            ),
            r"\end{table}",
        ]
    body = "\n".join(lines) + "\n"
    preface = [_UNICODE_MACRO] if r"\unicodechar{" in body else []
    texts = (table.title, *table.header, *(field for line in table.lines for field in line))
    if any(piece.is_formula for text in texts for piece in pieces(text)):
        preface.insert(0, r"% The formulas may need \usepackage{amsmath,amssymb}.")
    return "\n".join([*preface, body])
