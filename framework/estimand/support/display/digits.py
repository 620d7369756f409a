"""Numbers written to the digits that their errors support."""

import math

_LEAST_EXPONENT = -323  # A smaller power of ten is 0 as a float.


def supported_digits(value: float, error: float) -> str:
    """Write ``value ± error`` with two digits of the error, and the value cut to match."""
    if error == 0:
        return f"{value:.15g}"
    if not (math.isfinite(error) and math.isfinite(value)):
        return f"{value:.6g} (error unknown)"
    digits, error_digits, exponent = _written(value, error)
    return f"({digits} ± {error_digits}){exponent}" if exponent else f"{digits} ± {error_digits}"


def rounded(value: float, error: float) -> str:
    """Write a value alone, to the digits that an error supports."""
    if error == 0 or not (math.isfinite(error) and math.isfinite(value)):
        return f"{value:.6g}"
    digits, _, exponent = _written(value, error)
    return digits + exponent


def _written(value: float, error: float) -> tuple[str, str, str]:
    """The digits of a value and of its error, and the exponent that they share, if any."""
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    leading = max(math.floor(math.log10(max(abs(value), error))), _LEAST_EXPONENT)
    if -5 < leading < 12 and last < 6:
        decimals = max(-last, 0)
        return (
            f"{round(value, -last) + 0.0:.{decimals}f}",
            f"{round(error, -last):.{decimals}f}",
            "",
        )
    decimals, unit = max(leading - last, 0), 10.0**leading
    return f"{value / unit:z.{decimals}f}", f"{error / unit:.{decimals}f}", f"e{leading:+03d}"
