"""Error against time, a panel for each race."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

COLUMNS = 3


def draw(races, results, path):
    """Draw `results`, which gives each race's standings by its name, into the file `path`."""
    columns = min(COLUMNS, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    for place, (name, standings) in enumerate(results.items(), start=1):
        race, axes = races[name], figure.add_subplot(rows, columns, place)
        floor = 1e-3 * (race.tolerance or standings[0].rms)  # Smaller errors are drawn here.
        for k, standing in enumerate(standings):
            aside = standing.entry in race.others
            colour = f"C{k - 1}" if k else "black"
            times = [run.seconds for run in standing.runs]
            axes.plot(times, np.maximum(standing.errors, floor), ".", color=colour, alpha=0.25)
            curve = [standing, *standing.looser]
            axes.plot(
                [each.seconds for each in curve],
                [max(each.rms, floor) for each in curve],
                marker="D" if aside else "o",
                fillstyle="none" if aside else "full",
                color=colour,
                label=standing.entry.label,
            )
        if race.tolerance:
            axes.axhline(race.tolerance, color="grey", linestyle="--", linewidth=1)
        axes.set(xscale="log", yscale="log", xlabel="CPU seconds", ylabel="error")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(f"{name}: {race.title}", fontsize=9)
        axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    figure.supxlabel(
        "Dots: one seed. Marks: RMS error at the median time; hollow ones set no target.\n"
        "Lines lead to looser tolerances. Dashes: the tolerance.",
        fontsize=9,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
