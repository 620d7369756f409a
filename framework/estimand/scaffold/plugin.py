"""The distribution that ``estimand new plugin`` writes."""

import ast
import importlib.util
import keyword
import re
from pathlib import Path

from estimand.scaffold.files import create, filled
from estimand.support.errors import InvalidInput
from estimand.support.registry import registry

KINDS = ("model", "sampler", "estimator")


def write_plugin(name: str, folder: Path, kind: str = "model") -> Path:
    """Write a plugin with a component of one of the `KINDS` in ``folder / name``, and return it."""
    root = folder / name
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_ ][A-Za-z0-9]+)*", root.name):
        raise InvalidInput(
            "NAME must be words of ASCII letters and digits that start with a letter, such as "
            f"my-model; got {name!r}."
        )
    words = re.split("[-_ ]", re.sub("^estimand[-_ ](?=[a-z])", "", root.name.lower()))
    short, package = "-".join(words), "_".join(["estimand", *words])
    if root.exists():
        raise InvalidInput(f"{root} exists, and is left as it is. Choose another name.")
    if short in {entry.name for entry in registry.entries()} or importlib.util.find_spec(package):
        raise InvalidInput(f"{short!r} is taken by an installed plugin. Choose another name.")
    title = "".join(map(str.capitalize, words))
    source = filled(f"{kind}/package.txt", name=short, Class="_")
    taken = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
    if title in taken or keyword.iskeyword(title):
        title = f"My{title}"
    files = {
        "pyproject.toml": "pyproject.txt",
        "README.md": "readme.txt",
        f"src/{package}/__init__.py": f"{kind}/package.txt",
        f"tests/test_{package}.py": f"{kind}/tests.txt",
    }
    example = filled(f"{kind}/example.txt", name=short)
    fields = {"name": short, "package": package, "Class": title, "kind": kind, "example": example}
    for target, template in files.items():
        create(root / target, template, **fields)
    return root
