"""The rounds of a run, drawn with matplotlib."""

import itertools
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from estimand.support.component import Component
from estimand.support.display.axes import MARKERS, keep_as_written, plain_ticks
from estimand.support.display.estimates import Outputs, Shown, interval_name, output_name
from estimand.support.display.fonts import find_fonts
from estimand.support.errors import InvalidInput

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_OUTPUTS = 8  # More curves could not be told apart by their colours.
_MAX_INSIDE = 5  # A legend with more entries would cover the curves, and goes beside new axes.
_LABEL_LENGTH = 40  # The characters that leave most of the width to the axes.
_EDGE = 0.03  # Of the axes' height: where an error that a log axis cannot show is marked.
_FAINT = 0.4  # The opacity of the rounds of methods that were tried and dropped.
_NEUTRAL = "0.5"  # A grey that shows on a light and on a dark background.


def plot_history(estimate: Shown, ax: Any, show: str, against: str, output: Any) -> "Axes":
    """Do what `Estimate.plot` describes."""
    from matplotlib.axes import Axes

    for name, given, choices in (
        ("show", show, ("value", "error")),
        ("against", against, ("calls", "seconds")),
    ):
        if not isinstance(given, str) or given not in choices:
            raise InvalidInput(f"{name} must be {choices[0]!r} or {choices[1]!r}; got {given!r}.")
    if ax is not None and not isinstance(ax, Axes):
        raise InvalidInput(
            f"ax must be one matplotlib Axes, or None; got {ax!r:.80}. Give the other arguments "
            "by name, as in plot(show='error', output='price')."
        )
    final = Outputs.of(estimate)
    chosen = _chosen(estimate, final, output)
    # A round of a wrapped problem, such as a pilot, may have had other outputs.
    rounds = [each for each in estimate.history if np.size(each.value) == final.value.size]
    rounds = rounds or [estimate]
    axes: Axes = ax or _new_axes()
    cost = np.array([getattr(each, against) for each in rounds], dtype=np.float64)
    numbers = np.array([Outputs.of(each) for each in rounds])  # Shape (rounds, fields, outputs).
    drawing = _Drawing(axes, cost, [_method_name(each.method) for each in rounds])
    several = final.value.size > 1
    for k in chosen:
        label = output_name(estimate, k) if several or estimate.names else ""
        drawing.curve(Outputs(*numbers[:, :, k].T), final.target[k], show, label, len(chosen) == 1)
    drawing.scale(show)
    axes.set_xlabel(against)
    quantity = "value" if estimate.upper is None else "lower bound"
    axes.set_ylabel(f"{quantity}, with its {interval_name(estimate)}" if show == "value" else show)
    some = output is None and len(chosen) < final.value.size
    title = f"The {len(chosen)} least accurate of {final.value.size:,} outputs" if some else None
    drawing.legend(title, beside=ax is None)
    return axes


def _new_axes() -> "Axes":
    from matplotlib import pyplot  # A program that gives its own axes may not want a backend.

    return pyplot.subplots(layout="constrained")[1]


def _chosen(estimate: Shown, final: Outputs, output: Any) -> list[int]:
    """The positions of the outputs to draw."""
    if output is None:
        return final.least_accurate(_MAX_OUTPUTS)
    known: Sequence[Hashable] = estimate.names or range(final.value.size)
    # A tuple is one name, as it is in a pandas index.
    one = isinstance(output, str | tuple) or not hasattr(output, "__iter__")
    wanted = [output] if one else list(output)
    if not wanted or any(name not in known for name in wanted):
        raise InvalidInput(
            f"output must be one of the outputs, or a list of them; got {output!r:.80}. The "
            f"outputs are {textwrap.shorten(repr(list(known)), 400)}."
        )
    return [known.index(name) for name in wanted]


def _method_name(method: object) -> str:
    """A method's class and those of its parts. Its numbers change from one round to the next."""
    if method is None:
        return "no method"
    kind: type = type(method)
    fields = attrs.fields(kind) if attrs.has(kind) else ()
    parts = (getattr(method, field.name) for field in fields if field.repr)
    inner = ", ".join(_method_name(part) for part in parts if isinstance(part, Component))
    return kind.__name__ + (inner and f"({inner})")


class _Drawing:
    """Draws one curve for each output. Its colour tells the output, and a marker the method."""

    def __init__(self, axes: "Axes", cost: NDArray[np.float64], methods: list[str]) -> None:
        self._axes, self._cost, self._methods = axes, cost, np.array(methods)
        self._markers = dict(zip(dict.fromkeys(methods), itertools.cycle(MARKERS)))
        self._kept = self._methods == methods[-1]  # The rounds of the method that gave the result.
        self._outputs: list[tuple[str, dict[str, Any]]] = []  # The legend's texts and styles.
        self._symbols: dict[str, dict[str, Any]] = {}

    def curve(self, rounds: Outputs, target: float, show: str, label: str, alone: bool) -> None:
        """Draw one output, whose numbers have shape (rounds,), and its final target."""
        heights = rounds.value if show == "value" else rounds.error
        drawable = np.isfinite(heights) & ((heights > 0) | (show == "value"))
        heights = np.where(drawable, heights, np.nan)
        [line] = self._axes.plot(self._cost[self._kept], heights[self._kept], linewidth=1.2)
        colour = line.get_color()
        # A dropped method's wild first values would flatten the curve, so they may lie out of view.
        fit_all = show == "error" or np.sum(self._kept & np.isfinite(rounds.error)) < 2
        if label:
            self._outputs.append((label, {"color": colour}))
        self._mark(heights, colour, fit_all)
        if show == "value":
            self._intervals(rounds, colour, fit_all)
            levels = [rounds.value[-1] - target, rounds.value[-1] + target]
        else:
            self._off_scale(np.isinf(rounds.error), 1 - _EDGE, "↑", "error unknown", colour)
            self._off_scale(rounds.error == 0, _EDGE, "↓", "error 0", colour)
            levels = [target]
        if 0 < target < np.inf and np.isfinite(levels).all():
            style: dict[str, Any] = {"linestyle": "--", "linewidth": 1.0}
            for level in levels:
                self._axes.axhline(level, color=colour, **style)
            self._symbols[f"target ± {target:.3g}" if alone else "target"] = style

    def _mark(self, heights: NDArray[np.float64], colour: Any, fit_all: bool) -> None:
        from matplotlib.lines import Line2D

        for method, marker in self._markers.items():
            own, kept = self._methods == method, method == self._methods[-1]
            points = Line2D(self._cost[own], heights[own], linestyle="none", marker=marker)
            points.set(color=colour, markersize=5, alpha=1.0 if kept else _FAINT)
            if kept or fit_all:
                self._axes.add_line(points)
            else:
                self._axes.add_artist(points)  # This leaves the axes' limits alone.

    def _intervals(self, rounds: Outputs, colour: Any, fit_all: bool) -> None:
        from matplotlib.collections import LineCollection

        axes, cost, kept = self._axes, self._cost, self._kept
        known = np.isfinite(rounds.low) & np.isfinite(rounds.high)
        low, high = (np.where(known, end, np.nan) for end in (rounds.low, rounds.high))
        if (known & kept).any():
            band = cost[kept], low[kept], high[kept]
            axes.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        for own, alpha, fit in ((known & ~kept, _FAINT, fit_all), (known & kept, 1.0, True)):
            if bars := [[(cost[k], low[k]), (cost[k], high[k])] for k in np.flatnonzero(own)]:
                lines = LineCollection(bars, color=colour, linewidth=1.2, alpha=alpha)
                axes.add_collection(lines, autolim=fit)
        style: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
        for place in cost[~known]:  # The interval has no end, so it crosses the whole axes.
            axes.axvline(place, color=colour, **style)
            self._symbols["error unknown"] = style

    def _off_scale(
        self, where: NDArray[np.bool_], height: float, arrow: str, label: str, colour: Any
    ) -> None:
        """Mark errors that a log axis cannot show, at its edge."""
        if where.any():
            style: dict[str, Any] = {"marker": f"${arrow}$", "linestyle": "none", "markersize": 9}
            heights, edge = np.full(where.sum(), height), self._axes.get_xaxis_transform()
            self._axes.plot(self._cost[where], heights, transform=edge, color=colour, **style)
            self._axes.set_ymargin(4 * _EDGE)
            self._symbols[label] = style

    def scale(self, show: str) -> None:
        """Choose the axes' scales. An exact formula makes no call, which has no logarithm."""
        axes, cost = self._axes, self._cost
        axes.update_datalim(np.column_stack([cost, np.ones_like(cost)]), updatey=False)
        if (cost > 0).all():
            axes.set_xscale("log")
        if show == "error" and axes.dataLim.minposy < np.inf:
            axes.set_yscale("log")
        elif show == "error":
            axes.tick_params(left=False, labelleft=False)  # No height means anything.
        elif axes.get_yscale() == "linear":
            axes.yaxis.get_major_formatter().set_useOffset(False)  # type: ignore[attr-defined]
        axes.autoscale_view()
        plain_ticks(axes.xaxis)
        plain_ticks(axes.yaxis)

    def legend(self, title: str | None, beside: bool) -> None:
        """Name the outputs, the methods and the other symbols, after what the axes already name."""
        from matplotlib.lines import Line2D

        methods = [(name, {"marker": m, "linestyle": "none"}) for name, m in self._markers.items()]
        if list(self._markers) == ["no method"]:
            methods = []
        colour = self._axes.lines[-1].get_color() if len(self._outputs) < 2 else _NEUTRAL
        entries = [*self._outputs, *methods, *self._symbols.items()]
        if not entries:
            return
        handles = [Line2D([], [], **{"color": colour, **style}) for _, style in entries]
        texts = [t if len(t) <= _LABEL_LENGTH else t[: _LABEL_LENGTH - 1] + "…" for t, _ in entries]
        earlier = self._earlier_entries()
        outside = beside and len(entries) > _MAX_INSIDE
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        # The texts are set afterwards, or matplotlib would hide any that starts with an underscore.
        legend = self._axes.legend(
            [*earlier, *handles],
            ["-"] * (len(earlier) + len(handles)),
            title=title,
            fontsize="small",
            title_fontsize="small",
            **place,
        )
        for label, text in zip(legend.texts, earlier.values(), strict=False):
            label.set_text(text)
            find_fonts(label)
        for label, text in zip(legend.texts[len(earlier) :], texts, strict=True):
            label.set_text(text.replace("$", r"\$"))
            keep_as_written(label)

    def _earlier_entries(self) -> dict[Any, str]:
        """What the axes name already, such as another run that this one is compared with."""
        if (legend := self._axes.get_legend()) is None:
            return dict(zip(*self._axes.get_legend_handles_labels(), strict=True))
        entries = zip(legend.legend_handles, legend.texts, strict=True)
        return {handle: label.get_text() for handle, label in entries if handle is not None}
