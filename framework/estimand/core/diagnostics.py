"""The kinds of warning that an estimate can carry, for code to act on."""

import enum
import re


class Diagnostic(enum.Enum):
    """What a warning is about. `Estimate.diagnostics` holds the kinds of all its warnings.

    Attributes
    ----------
    TOLERANCE_MISSED
        The run ended before it could confirm the tolerance.
    BELOW_ROUNDING
        The tolerance is smaller than the rounding error, so no more work would meet it.
    UNRELIABLE_ERROR
        The error bar may not hold. It comes with each of the causes below, and with any warning
        that is a plain string.
    NO_VARIATION
        Every point gave the same value, or every replicate the same mean.
    NO_ERROR_BAR
        The method gives none here, as on points that are not random.
    FEW_POINTS
        The variance rests on a few points: a small sample, a rare event or a heavy tail.
    HEAVY_TAIL
        The largest values fall off so slowly that the mean may be infinite.
    DIVERGENT
        The function grows too fast near some place, which the warning names, to have a mean. It
        comes with HEAVY_TAIL.
    POOR_FIT
        A fitted control variate or exercise policy cannot be trusted.
    NOT_SMOOTH
        A rule that needs a smooth function has met one that is not.
    TIME_STEP_BIAS
        The bias of the time steps may be larger than the error allows.

    Examples
    --------
    >>> import estimand as es
    >>> warning = es.Diagnostic.FEW_POINTS.warning("Three points paid anything. Raise n.")
    >>> sorted(each.name for each in es.Estimate(value=0.1, warnings=(warning,)).diagnostics)
    ['FEW_POINTS', 'UNRELIABLE_ERROR']
    """

    TOLERANCE_MISSED = "tolerance missed"
    BELOW_ROUNDING = "below rounding"
    UNRELIABLE_ERROR = "unreliable error"
    NO_VARIATION = "no variation"
    NO_ERROR_BAR = "no error bar"
    FEW_POINTS = "few points"
    HEAVY_TAIL = "heavy tail"
    DIVERGENT = "divergent"
    POOR_FIT = "poor fit"
    NOT_SMOOTH = "not smooth"
    TIME_STEP_BIAS = "time-step bias"

    def warning(self, text: str) -> str:
        """The sentence `text` as an entry for `Estimate.warnings` that carries this kind."""
        sentence = _Warning(text)
        sentence.diagnostic = self
        return sentence

    @classmethod
    def of(cls, warning: str) -> "Diagnostic":
        """The kind of one entry of `Estimate.warnings`."""
        return warning.diagnostic if isinstance(warning, _Warning) else cls.UNRELIABLE_ERROR


class _Warning(str):
    """The kind travels inside the sentence, so code that copies warnings cannot part the two."""

    diagnostic: Diagnostic


MISSES = frozenset({Diagnostic.TOLERANCE_MISSED, Diagnostic.BELOW_ROUNDING})
"""The kinds that say that a tolerance was not met, and nothing against the error bar."""

# The cure that any method's warnings give for too small a sample, in this project's wording.
_RAISE_N = re.compile(r"\b[Rr]aise n\b")


def without(warnings: tuple[str, ...], *kinds: Diagnostic) -> tuple[str, ...]:
    """The warnings that are of none of these kinds."""
    return tuple(each for each in warnings if Diagnostic.of(each) not in kinds)


def with_cure(warnings: tuple[str, ...], cure: str) -> tuple[str, ...]:
    """The warnings, with `cure` wherever they say to raise n, for a run in which that is no use."""

    def cased(found: re.Match[str]) -> str:
        return cure.capitalize() if found[0].startswith("R") else cure

    return tuple(Diagnostic.of(each).warning(_RAISE_N.sub(cased, each)) for each in warnings)


def diagnostics_of(warnings: tuple[str, ...]) -> frozenset[Diagnostic]:
    """The kinds of these warnings, with `UNRELIABLE_ERROR` if any of them implies it."""
    kinds = frozenset(map(Diagnostic.of, warnings))
    if Diagnostic.DIVERGENT in kinds:
        kinds |= {Diagnostic.HEAVY_TAIL}
    if kinds <= MISSES:
        return kinds
    return kinds | {Diagnostic.UNRELIABLE_ERROR}
