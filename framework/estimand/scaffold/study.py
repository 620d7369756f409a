"""The study file that ``estimand new study`` writes."""

from pathlib import Path

from estimand.scaffold.files import create
from estimand.support.errors import InvalidInput


def write_study(name: str, folder: Path) -> Path:
    """Write ``NAME.py`` under a folder, never over a file that exists, and return its path."""
    if not Path(name).name.removesuffix(".py").strip(". "):
        raise InvalidInput(f"NAME must name a file, such as my_study; got {name!r}.")
    path = folder / f"{name.removesuffix('.py')}.py"
    title = path.stem.replace("_", " ").strip() or path.stem
    literal = repr(title) if '"' in title or "'" in title else repr(title).replace("'", '"')
    create(path, "study.txt", title=literal)
    return path
