"""Drawing with matplotlib, without pyplot and without changing its global settings."""

import io
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from attrs import frozen

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
_RASTER_DPI = 200  # For any bitmap inside a figure: sharpness in print against the file's size.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.prop_cycle": f"cycler(color={[*COLOURS, '#999933', '#882255', '#999999']})",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # TrueType, for any text that `_outline_text` misses.
    "svg.hashsalt": "estimand",  # The same picture gives the same bytes.
}


@frozen
class Picture:
    """A rendered figure."""

    title: str
    svg: bytes
    pdf: bytes


def draw(title: str, paint: "Callable[[Figure], object]", size: tuple[float, float]) -> Picture:
    """Let `paint` fill a figure of this size in inches, and render it."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=size, dpi=72)
        paint(figure)
        for axes in figure.axes:
            _plain_ticks(axes.xaxis)
            _plain_ticks(axes.yaxis)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)  # Else each format would draw the figure twice.
        svg, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(svg, format="svg", dpi=_RASTER_DPI, metadata={"Date": None})
        _outline_text(figure)
        figure.savefig(pdf, format="pdf", dpi=_RASTER_DPI, metadata={"CreationDate": None})
    return Picture(title, svg.getvalue(), pdf.getvalue())


def _plain_ticks(axis: "Axis") -> None:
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


def _outline_text(figure: "Figure") -> None:
    """Draw letters as shapes. Journals refuse Type 3 fonts, and a TrueType one is slow to embed."""
    from matplotlib import patheffects, text

    for each in figure.findobj(text.Text):
        each.set_path_effects(each.get_path_effects() or [patheffects.Normal()])
