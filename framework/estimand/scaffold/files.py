"""Writing a file from a template, without harming one that exists."""

from pathlib import Path
from string import Template

from estimand.support.errors import InvalidInput


def filled(template: str, **fields: str) -> str:
    """The text of a template, with its fields filled in."""
    source = Path(__file__).with_name("templates") / template
    return Template(source.read_text("utf-8")).substitute(fields)


def create(path: Path, template: str, **fields: str) -> None:
    """Write a new file, with its folders, or raise `InvalidInput`."""
    text = filled(template, **fields)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InvalidInput(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
