"""Public names are kept for good, so `public_names.txt` pins them with their signatures.

Run this file as a script to pin new names and to write `docs/reference.md`. A line of the pin may
gain optional arguments. It may not be removed or otherwise changed.
"""

import argparse
import enum
import importlib
import inspect
import re
from pathlib import Path

import attrs

from estimand import cli
from estimand.core import hookspecs
from estimand.plugin import checks

PINNED = Path(__file__).with_name("public_names.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = {
    "estimand": "Problems, models, the built-in methods, and studies.",
    "estimand_importance": "See [importance](plugins/importance.md).",
    "estimand_lattice_qmc": "See [lattice-qmc](plugins/lattice-qmc.md).",
    "estimand_lsm": "See [lsm](plugins/lsm.md).",
    "estimand_rek": "See [rek](plugins/rek.md).",
    "estimand_salt": "See [salt](plugins/salt.md).",
    "estimand_smoothing_asgq": "See [smoothing-asgq](plugins/smoothing-asgq.md).",
    "estimand_stacked": "See [stacked](plugins/stacked.md).",
    "estimand_subdivision": "See [subdivision](plugins/subdivision.md).",
    "estimand_weighted_sampling": "See [weighted-sampling](plugins/weighted-sampling.md).",
    "estimand.plugin": "What [plugin authors](writing-plugins.md) build on.",
    "estimand.testing": "The conformance kit.",
}
HANDED_OUT = {
    "Discrepancy",
    "FinePaths",
    "IndexSet",
    "LatticeRule",
    "Outputs",
    "Paths",
    "Policy",
    "Results",
    "Row",
    "Rows",
    "Step",
}
INTRODUCTION = """# Reference

These names, their public members, the hooks and the flags of the `estimand` command are kept in
every later release. Anything else is private: submodules, and the constructors of results such as
`Row`. `help(name)` gives the arguments, array shapes and sources. `tests/test_public_names.py`
makes this page.
"""


class Shown(str):
    __repr__ = str.__str__


def signature(value):
    """Names, kinds and defaults, without annotations, which print differently on each Python."""
    value = getattr(value, "py_func", value)
    if inspect.isclass(value):
        if issubclass(value, BaseException | enum.Enum) or getattr(value, "_is_protocol", False):
            return ""
        if inspect.isabstract(value) or value.__name__ in HANDED_OUT:
            return ""
    elif not inspect.isfunction(value):
        return ""
    plain = []
    for each in inspect.signature(value).parameters.values():
        default = each.default
        if default is attrs.NOTHING or " at 0x" in repr(default) or inspect.isclass(default):
            default = default if default is each.empty else Shown("...")
        if each.name != "self" and not each.name.startswith("_"):
            plain.append(each.replace(annotation=each.empty, default=default))
    return str(inspect.Signature(plain))


def members(cls, exported):
    """Public members, but for those that come from a base which is listed itself, or not ours."""
    listed = {name for base in cls.__mro__[1:] if base in exported for name in dir(base)}
    ours = [base for base in cls.__mro__ if base.__module__.startswith("estimand")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names - listed):
        if not name.startswith("_"):
            member = inspect.getattr_static(cls, name, None)
            yield name, getattr(member, "__func__", member)


def exports(name):
    module = importlib.import_module(name)
    return [(each, getattr(module, each)) for each in sorted(module.__all__)]


def hooks():
    return [(name, hook) for name, hook in vars(hookspecs).items() if name.startswith("estimand_")]


def flags(parser, command="estimand"):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{command} {name}")
        elif action.dest != "help":
            words = action.option_strings or action.choices or [action.dest.upper()]
            yield from (f"{command} {word}" for word in words)


def listing():
    classes = {value for name in MODULES for _, value in exports(name) if inspect.isclass(value)}
    lines = []
    for module in MODULES:
        for name, value in exports(module):
            if inspect.ismodule(value):
                inner = exports(value.__name__)
                lines += [f"{module}.{name}.{each}{signature(f)}" for each, f in inner]
                continue
            lines.append(f"{module}.{name}{signature(value)}")
            if inspect.isclass(value):
                inner = members(value, classes)
                lines += [f"{module}.{name}.{each}{signature(f)}" for each, f in inner]
    lines += [f"hook {name}{signature(hook)}" for name, hook in hooks()]
    return [*lines, *flags(cli._parser())]


def summary(value):
    value = getattr(value, "py_func", value)
    home = getattr(value, "__module__", None) or getattr(value, "__name__", "")
    if not home.startswith("estimand"):
        return None
    return re.sub(r"``(.*?)``", r"`\1`", inspect.getdoc(value).partition("\n")[0])


def table(entries, signatures):
    rows = [
        f"| `{name}{signature(value) if signatures else ''}` | {summary(value)} |"
        for name, value in entries
        if summary(value)
    ]
    others = [f"`{name}`" for name, value in entries if not summary(value)]
    text = "\n".join(["| name | |", "|---|---|", *rows])
    return (
        f"{text}\n\nConstants, type aliases and markers: {', '.join(others)}." if others else text
    )


def groups(name):
    """A module's exports under the comments that group its ``__all__``, in their order."""
    module = importlib.import_module(name)
    listed = inspect.getsource(module).partition("__all__ = [")[2].partition("]")[0]
    for title, names in re.findall(r"^    # (.*)\n((?:    \".*\n)+)", listed, re.MULTILINE):
        yield title, [(each, getattr(module, each)) for each in re.findall(r"\w+", names)]


def section(name):
    grouped = [f"### {title}\n\n{table(entries, False)}" for title, entries in groups(name)]
    return "\n\n".join(grouped) or table(exports(name), True)


def reference():
    parts = [f"## `{name}`\n\n{about}\n\n{section(name)}\n" for name, about in MODULES.items()]
    return "\n".join([INTRODUCTION, *parts, f"## Hooks\n\n{table(hooks(), True)}\n"])


def undescribed(value):
    """The parameters that have no description under Parameters or Attributes."""
    text = inspect.getdoc(getattr(value, "py_func", value)) or ""
    entries = re.findall(r"^([*\w, ]+?)(?: : .*)?\n    \S", text, re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries)))
    if not signature(value):
        return []
    names = inspect.signature(getattr(value, "py_func", value)).parameters
    return [name for name in names if name not in described and not name.startswith("_")]


def test_every_parameter_is_described():
    public = [*(pair for name in MODULES for pair in exports(name)), *exports(checks.__name__)]
    assert {name: missing for name, value in public if (missing := undescribed(value))} == {}


def test_each_name_for_plugins_is_in_one_group():
    grouped = [name for _, entries in groups("estimand.plugin") for name, _ in entries]
    assert sorted(grouped) == [name for name, _ in exports("estimand.plugin")]


def test_the_public_names_are_those_pinned():
    assert listing() == PINNED.read_text("utf-8").splitlines()


def test_the_reference_is_current():
    assert REFERENCE.read_text("utf-8") == reference()


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n", "utf-8")
    REFERENCE.write_text(reference(), "utf-8")
