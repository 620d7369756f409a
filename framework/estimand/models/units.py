"""Parameters so large that they were probably given in per cent."""

from estimand.support.curve import Curve
from estimand.support.input_warnings import warn_input

# The least size that draws a warning. Each is past what markets have shown for any length of time,
# and low enough to catch the usual values in per cent.
_VOL = (5.0, "Give 0.2 for 20%")
_RATE = (1.0, "Give 0.05 for 5%")
_VARIANCE = (2.5, "It is a variance: give 0.04 for a volatility of 20%")
_SUSPECT = {
    "vol": _VOL,
    "rate": _RATE,
    "dividend": _RATE,
    "v0": _VARIANCE,
    "theta": _VARIANCE,
    "xi": (15.0, "Give 0.5 for 50%"),  # Fits to short maturities reach 10.
}


def _size(given: float | Curve) -> float:
    # A curve is judged by its mean, since one day of earnings or of year-end rates can be extreme.
    if isinstance(given, Curve):
        return float(given.integral(given.times[-1])) / given.times[-1]
    return given


def warn_of_percentages(**parameters: float | Curve | tuple[float | Curve, ...]) -> None:
    """Raise one `InputWarning` for all the parameters that look like percentages."""
    sentences = []
    for name, given in parameters.items():
        least, cure = _SUSPECT[name]
        value = max(map(_size, given), key=abs) if isinstance(given, tuple) else _size(given)
        if abs(value) >= least:
            sentences.append(f"{name}={value:g} is read as {100 * value:,.0f}% a year. {cure}.")
    if sentences:
        warn_input(" ".join(sentences))
