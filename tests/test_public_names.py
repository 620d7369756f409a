"""Public names are kept for good, so `public_names.txt` pins them with their signatures.

Run this file as a script to pin new names and to write `docs/reference.md`. A line of the pin may
gain optional arguments. It may not be removed or otherwise changed, and the script refuses to.
The pin of each earlier release is frozen under `releases/`.
"""

import argparse
import ast
import enum
import importlib
import inspect
import re
import runpy
from pathlib import Path

import attrs
import pytest

from estimand import cli
from estimand.core import hookspecs
from estimand.plugin import checks

PINNED = Path(__file__).with_name("public_names.txt")
RELEASED = sorted(Path(__file__).with_name("releases").glob("*/public_names.txt"))
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
topics = runpy.run_path(REFERENCE.parent / "_extensions" / "manual" / "topics.py")["topics"]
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
# By these members our own classes declare a capability. Each is promised on its protocol, if that
# is public, and not on the class: a caller asks `offers` first.
DECLARATIONS = {
    "bridges",
    "consults_plugins",
    "convergence",
    "date_to_date",
    "exact_bridges",
    "finite_variance",
    "jumps_with",
    "linear_pieces",
    "on_normal_noise",
    "path_payoff",
    "path_transform",
    "period_laws",
    "policies",
    "price_drops",
    "review",
    "without_kinks",
}
# These members and arguments serve the shipped plugins, which are released with the framework.
INTERNAL = {
    "American": {"bermudan", "immediate_value"},
    "Condition": {"levels_on", "sign"},
    "Piece": {"cash_on", "shares_of"},
    "Proposal": {"least_work", "self_sufficient"},
}
INTRODUCTION = """# API reference

This page lists every public name, with the first line of its docstring. For the arguments, the
array shapes and the sources, call `help(name)`, or follow the name's link on the manual's site.

These names, their documented members, the hooks and the flags of the `estimand` command are kept in
every later release. Anything else is private: submodules, and the constructors of results such as
`Row`. `python tests/test_public_names.py` writes this page.
"""


class Shown(str):
    __repr__ = str.__str__


def is_public(owner, name):
    """Whether a member of a public class, or an argument of its constructor, is promised."""
    if name.startswith("_") or name in INTERNAL.get(owner.__name__, ()):
        return False
    return name not in DECLARATIONS or getattr(owner, "_is_protocol", False)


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
        if each.name != "self" and is_public(value, each.name):
            plain.append(each.replace(annotation=each.empty, default=default))
    return str(inspect.Signature(plain))


def members(cls, exported):
    """Public members, but for those that come from a base which is listed itself, or not ours."""
    listed = {name for base in cls.__mro__[1:] if base in exported for name in dir(base)}
    ours = [base for base in cls.__mro__ if base.__module__.startswith("estimand")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names - listed):
        if is_public(cls, name):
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


def parameters(line):
    """A pinned line's positional parameters, its others, and their defaults; None is no default."""
    _, bracket, rest = line.partition("(")
    found = ast.parse(f"def f{bracket + rest or '()'}: ...").body[0].args
    positional = [each.arg for each in (*found.posonlyargs, *found.args)]
    keywords = [each.arg for each in found.kwonlyargs]
    given = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    defaults = [each and ast.unparse(each) for each in given]
    named = dict(zip(positional + keywords, defaults, strict=True))
    starred = {star for star, each in (("*", found.vararg), ("**", found.kwarg)) if each}
    return positional, {each.arg for each in found.posonlyargs}, starred, named


def keeps(new, old):
    """Whether every call that fits the line `old` fits `new`, and means the same."""
    if ("(" in old) != ("(" in new):
        return False
    order, unnamed, starred, defaults = parameters(new)
    old_order, old_unnamed, old_starred, old_defaults = parameters(old)
    return (
        (order if "*" in old_starred else order[: len(old_order)]) == old_order
        and unnamed <= old_unnamed
        and starred >= old_starred
        and defaults.items() >= old_defaults.items()
        and all(defaults[name] is not None for name in defaults.keys() - old_defaults.keys())
    )


def broken(pin):
    """The lines of a pin that today's code does not keep."""
    now = {line.partition("(")[0]: line for line in listing()}
    pairs = ((now.get(old.partition("(")[0]), old) for old in pin.read_text("utf-8").splitlines())
    return [old for new, old in pairs if new is None or not keeps(new, old)]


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
    text = "\n".join(["| name | summary |", "|---|---|", *rows])
    return (
        f"{text}\n\nConstants, type aliases and markers: {', '.join(others)}." if others else text
    )


def groups(name):
    module = importlib.import_module(name)
    for title, names in topics(name).items():
        yield title, [(each, getattr(module, each)) for each in names]


def section(name):
    signatures = name != "estimand.plugin"
    grouped = [f"### {title}\n\n{table(entries, signatures)}" for title, entries in groups(name)]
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


@pytest.mark.parametrize("pin", RELEASED, ids=lambda pin: pin.parent.name)
def test_every_name_and_call_of_an_earlier_release_is_kept(pin):
    assert broken(pin) == []


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("f(a, b=1, *, c=2)", True),
        ("f(a, b=1, d=0, *, e=0, c=2)", True),
        ("f(a, b=1, c=2)", True),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, /, b=1, *, c=2)", False),
        ("f(x, b=1, *, c=2)", False),
        ("f(a, b=1, *, c=3)", False),
        ("f(a, b, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=1)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, kept):
    assert keeps(new, "f(a, b=1, *, c=2)") == kept


def test_the_reference_is_current():
    assert REFERENCE.read_text("utf-8") == reference()


if __name__ == "__main__":
    if lost := [line for pin in (*RELEASED, PINNED) for line in broken(pin)]:
        raise SystemExit("\n".join(["Pinned, but removed or changed:", *dict.fromkeys(lost)]))
    PINNED.write_text("\n".join(listing()) + "\n", "utf-8")
    REFERENCE.write_text(reference(), "utf-8")
