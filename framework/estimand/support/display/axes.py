"""What every plot does to matplotlib's axes."""

import math
from typing import TYPE_CHECKING

from estimand.support.display.fonts import find_fonts

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.text import Text

MARKERS = "os^DvPX<>h*"  # With the report's 7 colours, these 11 give 77 different styles.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def keep_as_written(label: "Text") -> None:
    """Make a label show its text whatever the user's settings. Plain dollars must be escaped."""
    label.set_usetex(False)
    label.set_parse_math(True)
    find_fonts(label)


def plain_ticks(axis: "Axis") -> None:
    """Label a log axis at the powers of ten, or at 1, 2 and 5 if it is short, unless it was set.

    The default minor ticks overlap on a short axis, and their mathtext labels are slow to draw.
    """
    from matplotlib import ticker

    untouched = axis.isDefault_majloc and axis.isDefault_majfmt and axis.isDefault_minloc
    if untouched and axis.get_scale() == "log" and getattr(axis.get_transform(), "base", 0) == 10:
        low, high = sorted(map(math.log10, axis.get_view_interval()))
        axis.set_minor_locator(ticker.NullLocator())
        if math.floor(high) > math.ceil(low):
            axis.set_major_formatter(lambda x, _: _scientific(x))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            short = low > -4 and high < 5  # Written out, the labels lie from 0.0001 to 100,000.
            axis.set_major_formatter(lambda x, _: f"{x:,g}" if short else _scientific(x))


def _scientific(number: float) -> str:
    digits, _, exponent = f"{number:.6e}".partition("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}\N{MULTIPLICATION SIGN}"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
