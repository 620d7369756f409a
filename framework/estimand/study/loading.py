"""Reading study files."""

import codecs
import importlib.util
import linecache
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from estimand.study.execute.transport import by_value
from estimand.study.sources import explain_error, is_user_code, without_bytecode
from estimand.study.study import Study
from estimand.support.errors import InvalidInput
from estimand.support.registry import Origin, registry

_MODULE_NAME = "__study__"
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def _source(path: Path) -> str:
    """A file's text, in the encoding that its byte-order mark or its coding line gives."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    try:
        for marks, encoding in _BYTE_ORDER_MARKS.items():
            if data.startswith(marks):
                return data.decode(encoding).replace("\r\n", "\n")
        if b"\0" not in data:
            return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError):
        pass
    lines = data.decode(errors="replace").splitlines()
    line = next((k for k, text in enumerate(lines, 1) if "\ufffd" in text or "\0" in text), 1)
    raise InvalidInput(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.")


class StudyFile:
    """A Python file that has been run, and the studies that it defines.

    The modules that it imports from its own folder, and the plugins that it registers, are active
    only inside `imports`. So another study file may have different ones of the same names.

    Attributes
    ----------
    path : Path
        The file's absolute path.
    studies : dict
        By the name of their variable. One in a dict or a list has its key or position added.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        source, name = _source(path), str(self.path)
        module = types.ModuleType(_MODULE_NAME)
        module.__file__ = name
        self._modules = {_MODULE_NAME: module}
        self._plugins: list[tuple[Origin, object]] = []
        linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
        try:
            with without_bytecode(), self.imports():
                exec(compile(source, name, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise InvalidInput(f"{path} has an error. {explain_error(error)}") from error
        first_names: dict[Study, str] = {}  # A study that has several names runs once.
        for label, study in _studies(vars(module)):
            first_names.setdefault(study, label)
        self.studies = {label: study for study, label in first_names.items()}

    @contextmanager
    def imports(self) -> Iterator[None]:
        """Make the file and its sibling modules importable, as when Python runs it as a script.

        On leaving, its modules and plugins are taken out again, and kept for the next time.
        """
        before, path = set(sys.modules), list(sys.path)
        sys.modules.update(self._modules)
        sys.path.insert(0, str(self.path.parent))
        importlib.invalidate_caches()
        others = {id(plugin) for _, plugin in registry.plugins()}
        try:
            for origin, plugin in self._plugins:
                registry.add(plugin, origin)
            with by_value([_MODULE_NAME]):
                yield
        finally:
            self._plugins = [pair for pair in registry.plugins() if id(pair[1]) not in others]
            for _, plugin in self._plugins:
                registry.remove(plugin)
            added = [name for name in list(sys.modules) if name not in before]
            for name in [name for name in added if self._is_sibling(name)]:
                self._modules[name] = sys.modules.pop(name)
            sys.path[:] = path

    def _is_sibling(self, name: str) -> bool:
        """Whether a loaded module is the study file itself, or comes from its folder."""
        top = name.partition(".")[0]
        beside = self.path.with_name(top).is_dir() or self.path.with_name(f"{top}.py").is_file()
        file = getattr(sys.modules[name], "__file__", None) if beside else None
        return name == _MODULE_NAME or (beside and (file is None or is_user_code(file)))


def _studies(scope: Mapping[str, object]) -> Iterator[tuple[str, Study]]:
    """The studies in a module's public variables, and in the dicts and lists that those hold."""
    public = {name: value for name, value in scope.items() if not name.startswith("_")}
    yield from ((name, value) for name, value in public.items() if isinstance(value, Study))
    for name, value in public.items():
        if isinstance(value, dict | list | tuple):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                if isinstance(item, Study):
                    yield f"{name}-{key}", item
