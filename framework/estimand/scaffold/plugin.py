"""The distribution that ``estimand new plugin`` writes."""

import importlib.util
import keyword
import re
from pathlib import Path

from estimand.scaffold.files import create
from estimand.support.errors import InvalidInput
from estimand.support.registry import registry

_IN_TEMPLATES = {"Array", "Component", "Model", "TimeGrid"}


def write_plugin(name: str, folder: Path) -> Path:
    """Write a new folder called `name` under `folder`, and return its path."""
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
    if title in _IN_TEMPLATES or keyword.iskeyword(title):
        title = f"My{title}"
    files = {
        "pyproject.toml": "pyproject.txt",
        "README.md": "readme.txt",
        f"src/{package}/__init__.py": "package.txt",
        f"tests/test_{package}.py": "tests.txt",
    }
    for target, template in files.items():
        create(root / target, template, name=short, package=package, Class=title)
    return root
