"""Digests of Python objects that change when their behaviour could, and otherwise do not.

For the user's own functions and classes, the digest covers their code and every value that they
refer to. For installed ones, it covers their name and the version of their package.
"""

import ast
import copyreg
import dis
import functools
import hashlib
import importlib.util
import itertools
import os
import sys
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

import attrs
import numpy as np
from numba.extending import is_jitted

from estimand.problems.laws import Laws
from estimand.study.sources import is_installed, plugin_packages
from estimand.support.errors import InvalidInput

_SCALARS = (type(None), bool, int, float, complex, type(...), range)
# Attributes that Python or attrs adds to a class, and that do not affect what it computes.
_CLASS_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__annotate_func__", "__static_attributes__", "__abstractmethods__"),
    *("__attrs_props__", "_abc_impl"),
}


def digest(*parts: bytes | str) -> bytes:
    """Hash a sequence of parts, keeping their boundaries."""
    state = hashlib.blake2b(digest_size=16)  # 128 bits: no two cells will collide by chance.
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        state.update(len(data).to_bytes(8))
        state.update(data)
    return state.digest()


def file_digest(path: Path, pattern: str = "*") -> bytes:
    """Hash a file's bytes, or the names and bytes of the matching files under a folder."""
    if not path.is_dir():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "blake2b").digest()
    files = sorted(f for f in path.rglob(pattern) if f.is_file() and "__pycache__" not in f.parts)
    return digest(*(digest(f.relative_to(path).as_posix(), file_digest(f)) for f in files))


_distributions = functools.cache(metadata.packages_distributions)


def _location(name: str) -> str | None:
    """The file or folder of a module, if it has one. Only its parents may get imported."""
    if (module := sys.modules.get(name)) is not None:
        file, folders = vars(module).get("__file__"), vars(module).get("__path__")
    else:
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError, AttributeError):
            return None
        file = spec.origin if spec and spec.has_location else None
        folders = spec and spec.submodule_search_locations
    return file or next(iter(folders or ()), None)


@functools.cache
def release(package: str) -> str:
    """A package's version, with a hash of its source if it is an editable install.

    It is cached for the life of the process, as the imported code is.
    """
    try:
        version = plugin_packages().get(package) or metadata.version(package)
    except metadata.PackageNotFoundError:
        version = " ".join(sorted(map(metadata.version, _distributions().get(package, ()))))
    location = _location(package)
    if location is None or is_installed(location):
        return version
    source = Path(location).parent if Path(location).name == "__init__.py" else Path(location)
    return f"{version}+{file_digest(source, '*.py').hex()[:8]}"  # An editable install.


class Fingerprinter:
    """Digests objects for one run of a study.

    Attributes
    ----------
    folder : str
        The folder of the study's file.
    packages : dict
        The version of each package met so far.
    local_modules : set of str
        The names of the user's own modules met so far.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = str(folder)
        self._plugins = plugin_packages()
        self._seen: dict[int, tuple[object, bytes]] = {}
        self.packages: dict[str, str] = {}
        self.local_modules: set[str] = set()

    def __call__(self, value: object) -> bytes:
        """The digest of a value, whatever was digested before."""
        self._seen = {}
        try:
            return self._digest(value)
        except RecursionError:
            raise InvalidInput(
                f"A {type(value).__name__} in the study holds or captures objects that are nested "
                "too deeply to fingerprint. Build them inside the function that uses them."
            ) from None

    def package(self, module: str) -> str | None:
        """The package and version behind a module; None for one of the user's own."""
        top = module.partition(".")[0]
        if top not in self.packages:
            location = _location(top)
            if top in sys.stdlib_module_names and (location is None or is_installed(location)):
                return "python"
            installed = top in self._plugins or (location is not None and is_installed(location))
            if top.startswith("__") or not installed:  # A script or a study file, wherever it is.
                self.local_modules.add(module)
                return None
            self.packages[top] = release(top)
        return f"{top} {self.packages[top]}"

    def _digest(self, value: Any) -> bytes:
        if type(value) in _SCALARS:
            return digest(hex(value) if type(value) is int else repr(value))
        if isinstance(value, PurePath) or type(value) is str:
            # Paths count from the study's folder, so that moving the folder reruns nothing.
            text = str(value)
            if text == self.folder or text.startswith(self.folder + os.sep):
                return digest("in the study's folder", text.removeprefix(self.folder))
            return digest("text", text)
        if type(value) is bytes:
            return digest("bytes", value)
        if id(value) not in self._seen:
            # The first entry stands in if the value refers to itself. Holding the value keeps its
            # id from being reused.
            self._seen[id(value)] = value, digest("cycle", str(len(self._seen)))
            self._seen[id(value)] = value, digest(*self._parts(value))
        return self._seen[id(value)][1]

    def _each(self, label: str, values: Iterable[object]) -> list[bytes | str]:
        return [label, *map(self._digest, values)]

    def _parts(self, value: Any) -> list[bytes | str]:
        """What is hashed for a value that is not a scalar: a label for its kind, then its parts."""
        kind = type(value)
        if kind in (tuple, list):
            if set(map(type, value)) <= {float}:  # It may be long, so hash it as one array.
                return [kind.__name__, "floats", np.array(value).tobytes()]
            return self._each(kind.__name__, value)
        if kind in (dict, types.MappingProxyType):
            return self._each("dict", [each for item in value.items() for each in item])
        if kind in (set, frozenset):
            return ["set", *sorted(map(self._digest, sorted(value, key=repr)))]
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return [
                "array",
                str(value.dtype),
                str(value.shape),
                hashlib.blake2b(data.data).digest(),
            ]
        if isinstance(value, types.ModuleType):
            return ["module", *self._module(value.__name__, set())]
        if isinstance(value, types.CodeType):
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
            code = value.co_code, value.co_exceptiontable, value.co_consts, value.co_names
            return self._each("code", (*code, *shape))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._each("object", self._contents(value))

    def _contents(self, value: Any) -> Iterable[object]:
        """What determines an instance. Caches that it fills as it works are left out."""
        kind = type(value)
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if bool(is_jitted(value)):
            return value.py_func, value.targetoptions
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
            return (value.__wrapped__,)
        if kind.__name__ == "DUFunc":  # From numba.vectorize; it pickles with a random id.
            return (value._dispatcher.py_func,)
        if isinstance(value, Laws):  # Its other fields may hold ids, which differ between runs.
            return value.given
        if value is np.random.mtrand._rand:  # scipy.stats laws hold it, but we never sample by it.
            return ()
        if attrs.has(kind):
            fields = [getattr(value, field.name, None) for field in attrs.fields(kind)]
            return kind, fields, _without_caches(kind, getattr(value, "__dict__", {}))
        try:
            reducer = copyreg.dispatch_table.get(kind)
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # A lock, a file or a connection: use its plain attributes.
            return kind, getattr(value, "__dict__", None)
        if isinstance(reduced, str):  # It pickles as a global name, as a ufunc does.
            module = getattr(value, "__module__", None) or "builtins"
            wrapped = getattr(value, "__wrapped__", None)
            return kind, reduced, wrapped, list(self._module(module, set()))
        make, arguments, state, items, pairs = [*list(reduced), None, None, None][:5]
        state = _without_caches(kind, state) if isinstance(state, dict) else state
        return kind, make, arguments, state, list(items or ()), list(pairs or ())

    def _class(self, kind: type) -> list[bytes | str]:
        if package := self.package(kind.__module__):
            return ["class", kind.__module__, kind.__qualname__, package]
        members = {name: v for name, v in vars(kind).items() if name not in _CLASS_BOOKKEEPING}
        return self._each("class", (kind.__name__, kind.__bases__, sorted(members.items())))

    def _function(self, function: types.FunctionType) -> list[bytes | str]:
        """An installed function's name and version, or a user's code and all that it uses."""
        code, scope = function.__code__, function.__globals__
        if code.co_filename.startswith("<attrs generated"):
            return ["generated", code.co_name]
        module = scope.get("__name__") or "__main__"
        captured = [_cell_contents(cell) for cell in function.__closure__ or ()]
        if package := self.package(module):
            is_local = "<locals>" in code.co_qualname  # Such as a decorator's wrapper.
            state = (captured, function.__defaults__) if is_local else ()
            # An installed wrapper around an installed function counts as that function.
            if function.__module__ != module and self.package(function.__module__ or "builtins"):
                module, state = function.__module__, ()
            return self._each("installed", (module, function.__qualname__, package, *state))
        instructions = _instructions(code)
        loaded = (
            instruction.argval
            for instruction in instructions
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        )
        used = {name: scope[name] for name in loaded if name in scope}
        names = sorted(
            {
                instruction.argval
                for instruction in instructions
                if instruction.opcode in dis.hasname
            }
        )
        # A module's source does not show what was assigned to it, or read into it from a file.
        members = [
            {name: vars(each)[name] for name in names if name in vars(each)}
            for each in (*used.values(), *captured)
            if isinstance(each, types.ModuleType) and not self.package(each.__name__)
        ]
        imported = [
            list(self._module(name, set())) for name in _imports(code, scope.get("__package__"))
        ]
        defaults = function.__defaults__, function.__kwdefaults__
        parts = code, defaults, captured, used, members, imported, vars(function)
        return self._each("function", parts)

    def _module(self, name: str, visited: set[str]) -> Iterator[bytes | str]:
        """An installed module's version, or a local one's source and all that it imports."""
        if name in visited:
            return
        visited.add(name)
        if package := self.package(name):
            yield f"{name} {package}"
        elif name != "__main__" and (location := _location(name)) and os.path.isfile(location):
            try:
                tree = ast.parse(Path(location).read_bytes())
            except (SyntaxError, ValueError):  # An extension module, say.
                yield file_digest(Path(location))
                return
            yield ast.dump(tree)  # So that comments and layout do not count.
            parent = name if location.endswith("__init__.py") else name.rpartition(".")[0]
            for imported in _imports(compile(tree, location, "exec", dont_inherit=True), parent):
                yield from self._module(imported, visited)


def _without_caches(kind: type, state: dict[Any, object]) -> dict[Any, object]:
    return {
        name: each
        for name, each in state.items()
        if not isinstance(getattr(kind, str(name), None), functools.cached_property)
    }


def _cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # Not assigned yet.
        return None


@functools.lru_cache(maxsize=256)  # Bounded, since a notebook makes new code without end.
def _instructions(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    """The bytecode of the code, and of the functions and classes that it defines."""
    own = (
        instruction
        for instruction in dis.get_instructions(code)
        if instruction.opname != "EXTENDED_ARG"
    )
    inner = (_instructions(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return tuple(itertools.chain(own, *inner))


def _imports(code: types.CodeType, package: str | None) -> Iterator[str]:
    """The modules that the code's import statements may name, with their parents."""
    instructions = _instructions(code)
    # An import compiles to three instructions: its level, the names taken from it, the module.
    for level, members, instruction in zip(
        instructions, instructions[1:], instructions[2:], strict=False
    ):
        if instruction.opname == "IMPORT_NAME" and (package or not level.argval):
            name = importlib.util.resolve_name("." * level.argval + instruction.argval, package)
            parts = name.split(".")
            yield from (".".join(parts[: k + 1]) for k in range(len(parts)))
            yield from (f"{name}.{member}" for member in members.argval or ())
