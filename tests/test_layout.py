"""No modules of the framework or the plugins import each other in a circle at run time.

import-linter holds the layers. This test also looks inside each layer, and inside each plugin.
"""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE_FOLDERS = [ROOT / "framework", ROOT / "plugins", ROOT / "plugins" / "example"]


def modules_in(folders):
    """The file of each module of the packages that lie directly in these folders, by its name."""
    return {
        ".".join(file.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): file
        for folder in folders
        for marker in folder.glob("*/__init__.py")
        for file in marker.parent.rglob("*.py")
    }


def run_time_imports(node):
    """Every import statement, in functions too, except those under ``if TYPE_CHECKING``."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) in (
        "TYPE_CHECKING",
        "typing.TYPE_CHECKING",
    )
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from run_time_imports(child)


def packages_above(name):
    parts = name.split(".")
    return {".".join(parts[:count]) for count in range(1, len(parts))}


def imported_by(name, modules):
    """The modules that must run for the imports of one module to succeed."""
    file = modules[name]
    package = name if file.name == "__init__.py" else name.rpartition(".")[0]
    named = set()
    for statement in run_time_imports(ast.parse(file.read_bytes())):
        if isinstance(statement, ast.Import):
            named |= {alias.name for alias in statement.names}
        else:
            relative = "." * statement.level + (statement.module or "")
            source = importlib.util.resolve_name(relative, package)
            members = (f"{source}.{alias.name}" for alias in statement.names)
            named |= {member if member in modules else source for member in members}
    # Importing a.b.c runs a and a.b too, unless they have begun already because this is in them.
    implied = {above for each in named for above in packages_above(each)} - packages_above(name)
    return ((named | implied) & modules.keys()) - {name}


def circle_in(modules):
    """Modules that each import the next, ending with the first again; empty if there are none."""
    graph = {name: sorted(imported_by(name, modules)) for name in sorted(modules)}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    modules = modules_in(SOURCE_FOLDERS)
    assert {"estimand", "estimand.study.store.record", "estimand_lsm"} <= modules.keys()
    circle = circle_in(modules)
    assert not circle, " imports ".join(circle)


@pytest.mark.parametrize(
    ("source", "others"),
    [
        ("import p.a", {"p.a"}),
        ("from p import a", {"p.a"}),
        ("from .a import name", {"p.a"}),
        ("from p import name", {"p", "p.a"}),
        ("import p.inner.c", {"p.inner", "p.a"}),
        ("class C:\n    def f(self):\n        from p.a import name", {"p.a"}),
        ("if TYPE_CHECKING:\n    pass\nelse:\n    import p.a", {"p.a"}),
        ("if not TYPE_CHECKING:\n    import p.a", {"p.a"}),
        ("if TYPE_CHECKING:\n    import p.a", set()),
        ("import os\nfrom p import leaf", set()),
    ],
)
def test_a_circle_is_found_however_it_is_written(tmp_path, source, others):
    files = {
        "__init__.py": "from p.a import name",
        "a.py": "import p.b",
        "b.py": source,
        "leaf.py": "",
        "inner/__init__.py": "import p.a",
        "inner/c.py": "",
    }
    (tmp_path / "p" / "inner").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "p" / name).write_text(text)
    assert set(circle_in(modules_in([tmp_path]))) == (others and {"p.b", *others})
