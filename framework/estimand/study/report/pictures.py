"""Drawing with matplotlib, without pyplot and without changing its global settings."""

import io
import logging
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen

from estimand.study.report.lettering import set_labels
from estimand.study.report.tables import shown
from estimand.support.display.axes import plain_ticks
from estimand.support.input_warnings import warn_input

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.path import Path

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
MARKER_SIZE = 4.5  # Points: small enough that close curves stay apart.
_RASTER_DPI = 200  # For any bitmap inside a figure: sharpness in print against the file's size.
_MAX_HOVER_POINTS = 100  # On one line. More would lie closer together than a pointer can aim.
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.prop_cycle": f"cycler(color={[*COLOURS, '#999933', '#882255', '#999999']})",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "legend.frameon": False,
    "lines.markersize": MARKER_SIZE,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,  # TrueType. Journals refuse the default, Type 3.
    # A user's own settings could otherwise need LaTeX, crop the figure or refer to other files.
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.use14corefonts": False,
    "savefig.bbox": "standard",
    "svg.fonttype": "path",
    "svg.image_inline": True,
    "svg.hashsalt": "estimand",  # The same picture gives the same bytes.
}


@frozen
class Trace:
    """What the page needs to hide one curve, and to show its values.

    The SVG groups of curve k have the ids ``curve-k-0``, ``curve-k-1`` and so on. `marker` is an
    SVG path, and each of `points` is the number of its axes, its x and y in the SVG, and its text.
    """

    label: str
    remark: str
    colour: str
    marker: str
    points: tuple[tuple[int, float, float, str], ...]


@frozen
class Picture:
    """A rendered figure. Each of `panels` is the SVG box of a part that can be shown by itself."""

    title: str
    svg: bytes
    pdf: bytes
    curves: tuple[Trace, ...] = ()
    panels: tuple[tuple[float, float, float, float], ...] = ()
    notes: tuple[str, ...] = ()


@frozen(eq=False)
class Series:
    """The artists of one curve, and for some of its lines a text for each point."""

    label: str
    artists: "list[Artist]"
    values: "dict[Line2D, list[str]]"
    remark: str = ""


@contextmanager
def settings() -> Iterator[None]:
    """Matplotlib's settings for a report, with the chatter of its font libraries turned off."""
    import matplotlib

    loggers = [logging.getLogger(name) for name in ("fontTools", "matplotlib.font_manager")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with matplotlib.rc_context(_STYLE):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def draw(
    title: str,
    paint: "Callable[[Figure], list[Series] | None]",
    size: tuple[float, float],
    names: Collection[str] = (),
) -> Picture:
    """Let `paint` fill a figure of this size in inches, and render it.

    Unless `paint` returns its curves, they are the artists that have labels. `names` are those of
    the study's problems and methods, in which a dollar is no formula unless they are `Math`.
    """
    from matplotlib.figure import Figure

    with settings():
        figure = Figure(figsize=size, dpi=72)  # At which a pixel is an SVG's unit.
        series = paint(figure) or _labelled_series(figure)
        if figure.axes and all(_is_blank(axes) for axes in figure.axes):
            warn_input(
                f"The figure {title!r} is blank. Draw on the axes that the plot is given, as in "
                "axes.plot(x, y), and not with pyplot."
            )
        for axes in figure.axes:
            plain_ticks(axes.xaxis)
            plain_ticks(axes.yaxis)
        if missing := set_labels(figure, names):
            warn_input(
                f"No installed font has the characters {''.join(sorted(missing))!r:.40}, so the "
                f"figure {title!r} shows their codes. Install one that has them, such as Noto Sans."
            )
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)  # Else each format would draw the figure twice.
        for k, each in enumerate(series):
            for part, artist in enumerate(each.artists):
                artist.set_gid(artist.get_gid() or f"curve-{k}-{part}")
        svg, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(svg, format="svg", dpi=_RASTER_DPI, metadata={"Date": None})
        figure.savefig(pdf, format="pdf", dpi=_RASTER_DPI, metadata={"CreationDate": None})
        traces = tuple(_trace(figure, each) for each in series)
    return Picture(title, svg.getvalue(), pdf.getvalue(), traces)


def _is_blank(axes: "Axes") -> bool:
    """Whether nothing at all was done to these axes."""
    words = axes.get_title() or axes.get_xlabel() or axes.get_ylabel()
    return axes.axison and not (axes.has_data() or axes.texts or axes.tables or words)


def _labelled_series(figure: "Figure") -> list[Series]:
    """The curves of a user's plot. A line with no label goes with the one label of its colour."""
    from matplotlib.colors import to_hex
    from matplotlib.container import Container
    from matplotlib.lines import Line2D

    groups: dict[str, list[Any]] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            parts = handle.get_children() if isinstance(handle, Container) else [handle]
            groups.setdefault(label, []).extend(parts)
    labels_of: dict[str, set[str]] = {}
    for label, artists in groups.items():
        for line in (artist for artist in artists if isinstance(artist, Line2D)):
            labels_of.setdefault(to_hex(line.get_color()), set()).add(label)
    taken = {artist for artists in groups.values() for artist in artists}
    for line in (line for axes in figure.axes for line in axes.lines if line not in taken):
        labels = labels_of.get(to_hex(line.get_color()), set())
        groups.setdefault(next(iter(labels)) if len(labels) == 1 else "", []).append(line)
    for points in (each for axes in figure.axes for each in axes.collections if each not in taken):
        groups.setdefault("", []).append(points)
    return [
        Series(
            label, artists, {line: _coordinates(line) for line in map(_as_line, artists) if line}
        )
        for label, artists in groups.items()
    ]


def _as_line(artist: Any) -> "Line2D | None":
    """A line itself, or one that is never drawn and stands for the points of a scatter plot."""
    from matplotlib.collections import PathCollection
    from matplotlib.lines import Line2D

    if not isinstance(artist, PathCollection):
        return artist if isinstance(artist, Line2D) else None
    x, y = np.ma.filled(artist.get_offsets(), np.nan).reshape(-1, 2).T
    colour: Any = [*artist.get_facecolor(), *artist.get_edgecolor(), "black"][0]
    line = Line2D(x, y, color=colour, marker="o", transform=artist.get_offset_transform())
    line.axes = artist.axes
    return line


def _coordinates(line: "Line2D") -> list[str]:
    """The text of each point of a line; none for a guide, such as that of ``axhline``."""
    axes: Any = line.axes
    if axes.name != "rectilinear" or line.get_transform() != axes.transData:
        return []
    x_name, y_name = axes.get_xlabel() or "x", axes.get_ylabel() or "y"
    x, y = (np.ravel(each).tolist() for each in line.get_data())
    step = math.ceil(len(x) / _MAX_HOVER_POINTS)
    return [
        "" if k % step else f"{x_name}: {shown(x[k])}\n{y_name}: {shown(y[k])}"
        for k in range(len(x) if len(x) == len(y) else 0)
    ]


def _trace(figure: "Figure", series: Series) -> Trace:
    """Where a curve's points lie in the figure as it was drawn, and how its legend looks."""
    from matplotlib.colors import to_hex
    from matplotlib.markers import MarkerStyle
    from matplotlib.transforms import Affine2D

    points = []
    for line, texts in series.values.items():
        axes: Any = line.axes
        places = line.get_transform().transform(line.get_xydata()) if texts else ()
        for (x, y), text in zip(places, texts, strict=False):
            if text and axes.bbox.padded(1).contains(x, y):
                place = round(float(x), 1), round(float(figure.bbox.height - y), 1)
                points.append((figure.axes.index(axes), *place, text))
    colour = marker = ""
    for line in list(series.values)[:1]:
        style = MarkerStyle(line.get_marker())
        shape = style.get_path().transformed(style.get_transform() + Affine2D().scale(8))
        colour, marker = to_hex(line.get_color()), path_data(shape)
    return Trace(series.label, series.remark, colour, marker, tuple(points))


def path_data(path: "Path") -> str:
    """A path in SVG's notation, where y points down."""
    commands = {path.MOVETO: "M", path.LINETO: "L", path.CURVE3: "Q", path.CURVE4: "C"}
    return "".join(
        commands[code] + " ".join(f"{v:.1f}" for v in (xy.reshape(-1, 2) * (1, -1)).flat)
        if code in commands
        else "Z"
        for xy, code in path.iter_segments(simplify=False)
    )
