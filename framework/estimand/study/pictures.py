"""Drawing with matplotlib, away from its global state."""

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from attrs import frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "estimand",  # The same picture gives the same bytes.
}


@frozen
class Picture:
    """A finished figure."""

    title: str
    svg: bytes
    pdf: bytes


def draw(title: str, paint: "Callable[[Figure], object]", size: tuple[float, float]) -> Picture:
    """Let `paint` fill a figure of this size in inches, and render it."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=size)
        paint(figure)
        svg, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
        figure.set_layout_engine(None)  # If there was one, the first rendering settled it.
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(title, svg.getvalue(), pdf.getvalue())
