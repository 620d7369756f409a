"""Says where a name lives, when it is looked for in ``estimand`` itself."""

import importlib.util
import sys

import estimand.plugin
from estimand.support.registry import registry


class MissingName:
    """The message for a missing ``estimand.<name>``, with the import that would work.

    It is worked out only if it is shown. ``hasattr`` and the import system also ask for missing
    names, perhaps while a plugin is half imported, and must not load the plugins.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __str__(self) -> str:
        return f"module 'estimand' has no attribute {self._name!r}{_cure(self._name)}"

    def __repr__(self) -> str:
        return repr(str(self))


def _cure(name: str) -> str:
    if name.startswith("_") or not name.isidentifier():
        return ""
    if importlib.util.find_spec(f"estimand.{name}"):
        return f". Import it first: import estimand.{name}"
    entries = registry.entries()
    packages = [entry.component.__module__.partition(".")[0] for entry in entries]
    for module in [*map(sys.modules.get, packages), estimand.plugin]:
        if module is not None and name in vars(module).get("__all__", ()):
            return f". Import it: from {module.__name__} import {name}"
    for entry in entries:
        home = entry.component.__module__
        if name == entry.component.__name__ and not home.startswith("estimand."):
            return f". Import it: from {home} import {name}"
        if name in (entry.name, entry.component.__name__):
            return f". Build it with estimand.make({entry.name!r}, ...)."
    return ""
