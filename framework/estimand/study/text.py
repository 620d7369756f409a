"""A user's text: plain by default, or with formulas if it is wrapped in `Math`."""

import functools
import re
from typing import Any, NamedTuple, Self

from estimand.support.errors import InvalidInput

_FORMULA = re.compile(r"\\[\\$]|\$((?:\\.|[^\\$])+)\$|\$", re.DOTALL)
_TEXT_COMMAND = re.compile(r"\\text\s*\{([^}]*)\}")
# Common LaTeX that mathtext knows under another name, or only with braces.
_SYNONYMS = {
    **{"le": r"\leq", "ge": r"\geq", "tfrac": r"\frac", "textrm": r"\text", "mbox": r"\text"},
    **{"lvert": "|", "rvert": "|", "lVert": r"\Vert", "rVert": r"\Vert", "colon": ":"},
}
_TOKEN = r"\s*(\\[a-zA-Z]+|[a-zA-Z0-9])"
_BARE_ARGUMENT = re.compile(r"(\\(?:sqrt|math(?:bb|bf|cal|frak|it|rm|sf|tt)))(?![a-zA-Z])" + _TOKEN)
_BARE_FRACTION = re.compile(r"\\frac(?![a-zA-Z])" + _TOKEN * 2)


class Math(str):
    r"""Text with formulas, which are typeset in the report, in figures and in LaTeX tables.

    Any other text in a study is shown as it is, dollars and backslashes included. Use this for a
    title, a description, a claim, the name of a problem or a method, a `sweep`'s name, a table's
    heading or field, or a label in a plot.

    It is a `str`, and compares equal to the plain text. So results are selected by the plain text,
    and wrapping a name changes no seed. `format` returns a `Math` again. Other string operations
    and f-strings return plain text, so format the text first and then wrap it.

    Parameters
    ----------
    text : str
        The text, with each formula between dollar signs. Write ``\$`` for a literal dollar sign.
        Text with no dollar sign is taken as a single formula. Formulas must be in the subset of
        LaTeX that matplotlib's mathtext supports.

    Examples
    --------
    >>> import estimand as es
    >>> name = es.Math(r"$\int_0^1 x^2 \, dx$ by quadrature")
    >>> study = es.Study("One", {name: es.Integral(lambda x: x[:, 0] ** 2, 1)}, {"plain": "random"})
    >>> study.run().problems == [r"$\int_0^1 x^2 \, dx$ by quadrature"]
    True
    """

    def __new__(cls, text: str) -> Self:
        """Check the formulas, so that a mistake shows before any cell runs."""
        if not isinstance(text, str) or not text.strip():
            raise InvalidInput(f"text must be some text, such as r'$\\sigma^2$'; got {text!r:.80}.")
        _parse(str.__str__(text))
        return super().__new__(cls, text)

    def __str__(self) -> str:
        return self  # So that the wrapper survives `str`, which matplotlib applies to every label.

    def __reduce__(self) -> tuple[Any, ...]:
        return str.__new__, (type(self), str.__str__(self)), self.__dict__ or None

    def format(self, *args: object, **kwargs: object) -> "Math":
        """Fill in the fields as `str.format` does. A formula's own braces must be doubled."""
        return Math(super().format(*args, **kwargs))


def unchecked_math(text: str) -> Math:
    """Wrap text without parsing it, which would import matplotlib. `pieces` checks it later."""
    return str.__new__(Math, text)


def like(original: object, text: str) -> str:
    """Text derived from `original`, wrapped if that was."""
    return unchecked_math(text) if isinstance(original, Math) else text


class Piece(NamedTuple):
    """A run of plain text, or one formula without its dollars."""

    text: str
    is_formula: bool


def pieces(text: str) -> tuple[Piece, ...]:
    """The plain runs and the formulas of some text. Every formula has been checked."""
    if isinstance(text, Math):
        try:
            return _parse(str.__str__(text))
        except InvalidInput:  # A record may hold what this version of matplotlib cannot typeset.
            pass
    return (Piece(str.__str__(text), False),)


def joined(*parts: str) -> str:
    """Concatenate text, so that what was plain stays plain and what was a formula stays one."""
    if not any(isinstance(part, Math) for part in parts):
        return "".join(parts)
    found = [piece for part in parts for piece in pieces(part)]
    if not any(piece.is_formula for piece in found):
        return "".join(piece.text for piece in found)
    return unchecked_math(
        "".join(
            f"${text}$" if is_formula else re.sub(r"([\\$])", r"\\\1", text)
            for text, is_formula in found
        )
    )


def paragraphs(text: str) -> list[str]:
    """The parts of some text that blank lines separate."""
    parts = [part for part in re.split(r"\n\s*\n", text) if part]
    return [like(text, part) if "$" in part or "$" not in text else part for part in parts]


@functools.lru_cache(maxsize=4096)  # A table repeats its labels, and parsing takes milliseconds.
def _parse(source: str) -> tuple[Piece, ...]:
    if "$" not in source:
        return (Piece(_checked_formula(source), True),)
    found, start = [], 0
    for match in _FORMULA.finditer(source):
        if match[0] == "$":
            raise InvalidInput(
                f"text has a $ that opens no formula: {source!r:.80}. Write \\$ for a dollar."
            )
        found.append(Piece(source[start : match.start()], False))
        found.append(
            Piece(_checked_formula(match[1]), True) if match[1] else Piece(match[0][1], False)
        )
        start = match.end()
    return tuple(piece for piece in (*found, Piece(source[start:], False)) if piece.text)


def _checked_formula(source: str) -> str:
    r"""A formula as both mathtext and LaTeX take it, or `InvalidInput`.

    Mathtext knows no command that reads a file or defines another, so what it accepts is safe to
    put in a LaTeX file. It does not look inside ``\text``, where commands are therefore refused.
    """
    from matplotlib.mathtext import MathTextParser

    formula = re.sub(
        r"\\([a-zA-Z]+|.)", lambda m: _SYNONYMS.get(m[1], m[0]), " ".join(source.split())
    )
    formula = _BARE_FRACTION.sub(r"\\frac{\1}{\2}", _BARE_ARGUMENT.sub(r"\1{\2}", formula))
    try:
        # In a string that is not raw, \theta starts with a tab and \frac with a form feed.
        if re.search("[\0-\t\v-\x1f\x7f-\x9f]", source):
            raise ValueError("It has a control character. Use a raw string, r'...'.")
        if any(re.search(r"[\\{^_$]", words) for words in _TEXT_COMMAND.findall(formula)):
            raise ValueError(r"\text takes plain words.")
        MathTextParser("path").parse(f"${formula}$")
    except (ValueError, RecursionError) as error:
        cause = re.sub(
            r"^\w+Exception: |,? found .*|\s*\(at char.*", "", str(error).splitlines()[-1]
        )
        if "%" in formula or "#" in formula:
            cause += r". Write \% for % and \# for #"
        raise InvalidInput(
            f"text has a formula that cannot be typeset, {source!r:.80}: {cause.rstrip('.')}. "
            "Formulas are in the part of LaTeX that matplotlib's mathtext knows."
        ) from None
    return formula
