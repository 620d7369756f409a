"""The Sphinx extensions that make a site of the repository's Markdown and docstrings."""

from pathlib import Path

DOCS = Path(__file__).resolve().parents[2]
ROOT = DOCS.parent


def write_folder(folder: Path, pages: dict[str, str]) -> None:
    """Make a generated folder hold just these files. Sphinx rereads only those that change."""
    wanted = {folder / name: text for name, text in pages.items()}
    for file in list(folder.rglob("*")):
        if file.is_file() and file not in wanted:
            file.unlink()
    for file, text in wanted.items():
        if not file.exists() or file.read_text("utf-8") != text:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, "utf-8")
