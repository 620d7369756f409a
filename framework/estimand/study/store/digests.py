"""Hashes of bytes, files and installed packages."""

import functools
import hashlib
import importlib.util
import sys
from importlib import metadata
from pathlib import Path

from estimand.study.sources import is_installed, plugin_packages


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


def location_of(name: str) -> str | None:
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
    location = location_of(package)
    if location is None or is_installed(location):
        return version
    source = Path(location).parent if Path(location).name == "__init__.py" else Path(location)
    return f"{version}+{file_digest(source, '*.py').hex()[:8]}"  # An editable install.
