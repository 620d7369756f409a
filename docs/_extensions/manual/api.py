"""The API pages, from the docstrings of the names that ``tests/public_names.txt`` pins.

Wherever a page or a docstring writes a public name as code, the name becomes a link.
"""

import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.ext.napoleon import NumpyDocstring
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

from estimand.core import hookspecs
from manual import DOCS, ROOT, write_folder
from manual.topics import topics

PIN = (ROOT / "tests" / "public_names.txt").read_text("utf-8")
# Each public name, with its arguments. A class that users do not construct has none.
PUBLIC = dict(re.findall(r"^(estimand[\w.]+)(\(.*)?$", PIN, re.MULTILINE))
HOOKS = re.findall(r"^hook (\w+)(.*)", PIN, re.MULTILINE)
PLUGINS = sorted({name.partition(".")[0] for name in PUBLIC} - {"estimand"})
MODULES = ["estimand", *PLUGINS, "estimand.plugin", "estimand.testing"]
UNLINKED = nodes.reference | nodes.title | addnodes.desc_signature
CONSTANTS = {  # Constants and type aliases have no docstrings.
    "Array": "The type of a NumPy array of ``float64``.",
    "Draw": "The type of what `Sampler.bind` returns: a function from a `Span` to a `Block`.",
    "INDEX_SETS": "The values that the argument ``index`` of a product basis may take.",
    "Indices": "The type of a NumPy array of ``int64``.",
    "MethodLike": "The type of a method: an `Estimator`, a `Sampler`, a `Quadrature` or a name.",
    "NO_VARIATION": "The warning for a sample in which every point gave the same value.",
    "STORABLE_ENTRIES": "The most entries of a matrix that a solver keeps in memory by default.",
    "Words": "The type of a NumPy array of ``uint64``.",
    "hookimpl": "The decorator that marks a function as a :doc:`hook </api/hooks>`.",
}


def inside(owner: str) -> list[str]:
    """The public members of a class or a module."""
    return [name.rpartition(".")[2] for name in PUBLIC if name.rpartition(".")[0] == owner]


def described(value: object, section: str) -> set[str]:
    """The names that a section of a docstring, such as Parameters, lists."""
    text = inspect.getdoc(value) or ""
    body = re.split(r"^.*\n---+\n", text.partition(f"{section}\n---")[2], flags=re.MULTILINE)[0]
    entries = re.findall(r"^([*\w, ]+?)(?: : .*|\n    \S.*)$", body, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(entries)))


def entry(module: str, name: str) -> str:
    """The directive that documents one public name."""
    path = f"{module}.{name}"
    value = pkgutil.resolve_name(path)
    if inspect.ismodule(value):
        return "\n".join(f".. autofunction:: {module}::{name}.{each}\n" for each in inside(path))
    if inspect.isfunction(inspect.unwrap(value)):
        return f".. autofunction:: {name}\n"
    if not (inspect.isclass(value) and value.__module__.startswith("estimand")):
        return f".. py:data:: {name}\n\n   {CONSTANTS[name]}\n"
    listed = described(value, "Parameters") | described(value, "Attributes")
    members = ", ".join(each for each in inside(path) if each not in listed)
    options = f"   :members: {members}\n   :undoc-members:\n"
    bases = "   :show-inheritance:\n" if public_bases(value) else ""
    return f".. autoclass:: {name}\n{bases}{options if members else ''}"


def hook(name: str, arguments: str, config: Config) -> str:
    """The directive that documents a hook, whose own module is private."""
    text = NumpyDocstring(inspect.getdoc(getattr(hookspecs, name)), config)
    return f".. py:function:: {name}{arguments}\n\n{textwrap.indent(str(text), '   ')}\n"


def current(module: str) -> str:
    """The directive after which names are read as this module's."""
    return f".. currentmodule:: {module}\n"


def page(title: str, *parts: str) -> str:
    """A page of reStructuredText."""
    return "\n".join([f"{title}\n{'=' * len(title)}\n", *parts])


def write_pages(app: Sphinx, config: Config) -> None:
    """Write a page for each module, and under it one for each of its topics."""
    pages = {}
    for module in MODULES:
        imported = importlib.import_module(module)
        opening = f".. py:module:: {module}\n\n{inspect.getdoc(imported).partition(chr(10))[0]}\n"
        children = []
        for title, names in topics(module).items():
            children.append(f"{module}/{nodes.make_id(title)}")
            entries = (entry(module, name) for name in names)
            pages[f"{children[-1]}.rst"] = page(title, current(module), *entries)
        if children:
            body = [".. toctree::\n   :maxdepth: 1\n", *(f"   {child}" for child in children)]
        else:
            body = [entry(module, name) for name in sorted(imported.__all__)]
        pages[f"{module}.rst"] = page(module, opening, *body)
    pages["hooks.rst"] = page(
        "Hooks",
        "A plugin defines any of these functions, and marks each with `hookimpl`. See "
        ":doc:`/writing-plugins`.\n",
        *(hook(name, arguments, config) for name, arguments in HOOKS),
    )
    write_folder(DOCS / "api", pages)


def list_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    """Put the API pages under the reference in the navigation."""
    if docname == "reference":
        entries = "".join(f"api/{name}\n" for name in [*MODULES, "hooks"])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"


@functools.cache
def public_classes() -> dict[type, str]:
    """The path by which each public class is imported."""
    paths = (f"{module}.{name}" for module in MODULES for name in inside(module))
    return {value: path for path in paths if inspect.isclass(value := pkgutil.resolve_name(path))}


def public_bases(cls: type) -> list[type]:
    """The nearest bases that a user can import: ours that are public, and Python's exceptions."""
    known = [
        base
        for base in cls.__mro__[1:]
        if base in public_classes() or issubclass(base, BaseException)
    ]
    return [base for base in known if not any(base in other.__mro__[1:] for other in known)]


def show_bases(app: Sphinx, name: str, cls: type, options: Any, bases: list[Any]) -> None:
    """Name a class's bases by their public paths."""
    paths = (public_classes().get(base, base.__name__) for base in public_bases(cls))
    bases[:] = [f":py:class:`~{path}`" for path in paths]


def show_arguments(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, found: str | None, _: Any
) -> tuple[str, None] | None:
    """Show a constructor as it is pinned: without private arguments, or not at all."""
    return (PUBLIC[name], None) if found and inspect.isclass(value) and name in PUBLIC else None


def show_attributes(
    app: Sphinx, kind: str, name: str, value: Any, _: Any, lines: list[str]
) -> None:
    """Put an attribute's type beside its name, as text, and give each name of a list an entry.

    Sphinx would read each word of a type such as ``ndarray, shape (n, dim)`` as a reference.
    """

    def rewritten(found: re.Match[str]) -> str:
        names = found["names"].replace(", ", "\n               ")
        body, _, kind = found["body"].partition("   :type: ")
        annotation = f"   :annotation: : {kind.strip()}\n" if kind else ""
        return f".. attribute:: {names}\n{annotation}{body}\n"

    attribute = r"^\.\. attribute:: (?P<names>.*)\n(?P<body>(?:   .*\n|\n)*)"
    lines[:] = re.sub(attribute, rewritten, "\n".join([*lines, ""]), flags=re.MULTILINE).split("\n")


def as_rst(app: Sphinx, kind: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    """Write out two habits of docstrings that reStructuredText would refuse.

    Each docstring numbers its references from 1, while footnotes must be unique on a page. And a
    plural's "s" may follow a name's closing backtick.
    """
    for k, line in enumerate(lines):
        line = re.sub(r"^\.\. \[(\d+)\] ", r"\1. ", line)
        line = re.sub(r"(\[\d+\])_", r"\1", line)
        lines[k] = re.sub(r"(?<=\w`)s\b", r"\\ s", line)


def check_complete(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a public name with no description. A constructor's argument has one already."""
    for path in PUBLIC.keys() - env.domains.python_domain.objects.keys():
        owner, _, name = path.rpartition(".")
        if name not in described(pkgutil.resolve_name(owner), "Parameters"):
            logging.getLogger(__name__).warning("The API pages leave out %s.", path)


class LinkNames(SphinxPostTransform):
    """Link code such as ``es.Option``, ``Curve.integral`` or ``Call(100)`` to its description."""

    default_priority = 20  # After explicit references, at 10.

    def run(self, **kwargs: Any) -> None:
        for literal in list(self.document.findall(nodes.literal)):
            written = re.fullmatch(r"([A-Za-z_][\w.]*)(\(.*\))?", literal.astext(), re.DOTALL)
            if written and not any(isinstance(each, UNLINKED) for each in ancestors(literal)):
                literal.replace_self(self.linked(literal.deepcopy(), meanings(written[1], literal)))
        # The types of parameters and results are in italics, and their classes have capitals.
        for fields in self.document.findall(nodes.field_list):
            for types in list(fields.findall(nodes.emphasis)):
                types[:] = [
                    self.linked(nodes.Text(word), meanings(word, types) if k % 2 else [])
                    for k, word in enumerate(re.split(r"\b([A-Z]\w+)", types.astext()))
                ]

    def linked(self, text: nodes.Node, paths: list[str]) -> nodes.Node:
        """The text as a link to the first of these paths that is described, if any is."""
        for path in paths:
            if found := self.env.domains.python_domain.objects.get(path):
                place = self.env.docname, found.docname, found.node_id
                return make_refnode(self.app.builder, *place, text, path)
        return text


def ancestors(node: nodes.Node) -> list[nodes.Element]:
    """The elements around a node, from the inside."""
    return [node.parent, *ancestors(node.parent)] if node.parent else []


def meanings(name: str, place: nodes.Node) -> list[str]:
    """The paths that a name may stand for in this place, the nearest first."""
    if name.startswith("es."):
        return [f"estimand{name.removeprefix('es')}"]
    signatures = [each[0] for each in ancestors(place) if isinstance(each, addnodes.desc)]
    owners = [f"{each['module']}.{each['fullname']}" for each in signatures if "fullname" in each]
    if any(re.search(rf"[( ]{re.escape(name)}[,=)]", PUBLIC.get(each, "")) for each in owners):
        return []  # It is an argument.
    paths = [*(f"{scope}.{name}" for scope in [*owners, *MODULES]), name]
    return [] if name == "estimand" or paths[len(owners)] in owners else paths


def setup(app: Sphinx) -> None:
    """Connect the steps above."""
    app.connect("config-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-bases", show_bases)
    app.connect("autodoc-process-signature", show_arguments)
    app.connect("autodoc-process-docstring", show_attributes, priority=600)  # After napoleon.
    app.connect("autodoc-process-docstring", as_rst)
    app.connect("env-check-consistency", check_complete)
    app.add_post_transform(LinkNames)
