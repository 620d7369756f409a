"""The public names by topic, for ``docs/reference.md`` and for the site's API pages."""

import importlib
import inspect
import re

# A name of `estimand` belongs to the first topic that lists the module in which it is defined.
TOPICS = {
    "Estimates and budgets": ("methods.estimate", "core"),
    "Integrals and expectations": ("problems",),
    "Models and curves": ("models", "support.curve"),
    "Options": ("options.option", "options.bermudan", "options.american"),
    "Underlyings": ("options.underlyings",),
    "Payoffs": ("options",),
    "Greeks and derivatives": ("derivatives",),
    "Exact values": ("closed_forms",),
    "Least squares and bases": ("methods.least_squares", "methods.bases"),
    "Methods": ("methods",),
    "Studies": ("study",),
    "The registry": ("support.registry",),
    "Errors and warnings": ("support",),
}


def _topic(value: object) -> str:
    home = f"{value.__module__}."
    for title, modules in TOPICS.items():
        if home.startswith(tuple(f"estimand.{each}." for each in modules)):
            return title
    raise LookupError(f"No topic in {__file__} lists the module of {value!r}.")


def topics(name: str) -> dict[str, list[str]]:
    """A module's public names under the title of each topic; empty if it has no topics.

    Any module but `estimand` is grouped by the comments in its ``__all__``.
    """
    module = importlib.import_module(name)
    if name == "estimand":
        names = sorted(module.__all__, key=lambda each: (each[0].isupper(), each.lower()))
        return {
            title: [each for each in names if _topic(getattr(module, each)) == title]
            for title in TOPICS
        }
    listed = inspect.getsource(module).partition("__all__ = [")[2].partition("]")[0]
    groups = re.findall(r"^    # (.*)\n((?:    \".*\n)+)", listed, re.MULTILINE)
    return {title: re.findall(r"\w+", names) for title, names in groups}
