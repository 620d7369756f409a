"""Read the links of plain Markdown pages, and lead them to the pages of the site.

The site's navigation is the lists of links in ``index.md``, under that page's headings. A link to a
file or a folder outside ``docs`` leads to a page that shows it, under ``repository``.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from manual import DOCS, ROOT

EXAMPLES = ROOT / "examples"
COPIES = "repository"
SUFFIX = ".markdown"  # Tools that look for the manual's *.md files pass over the generated pages.
# Code is matched first, so that what only looks like a link in it is left alone.
LINK = re.compile(
    r"(?s:^```.*?^```)|`[^`\n]*`|\]\((?P<path>[^):#\s]+)(?P<anchor>#[^)\s]*)?\)", re.M
)
# A study's file that is named as code, and is not yet in the text of a link.
STUDY = re.compile(r"(?s:^```.*?^```)|`(?:studies/)?(?P<name>[\w/]+\.py)`(?![^[\n]*\]\()", re.M)
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".json": "json"}


def docname(path: Path) -> str:
    """The site's name for the page that shows a file or a folder of the repository."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).with_suffix("").as_posix()
    if path.is_relative_to(EXAMPLES):
        return f"gallery/{path.stem if path.suffix == '.py' else 'index'}"
    name = path.relative_to(ROOT).as_posix()
    return f"{COPIES}/{name}/index" if path.is_dir() else f"{COPIES}/{name.removesuffix('.md')}"


def with_studies_linked(text: str, folder: Path) -> str:
    """Link the studies that a page names, since the site's reader may have no clone to open."""

    def link(code: re.Match[str]) -> str:
        if not code["name"] or not (file := ROOT / "studies" / code["name"]).is_file():
            return code[0]
        return f"[{code[0]}]({Path(os.path.relpath(file, folder)).as_posix()})"

    return STUDY.sub(link, text)


def targets(text: str, folder: Path) -> Iterator[Path]:
    """The files and folders that a page in this folder links to."""
    found = LINK.finditer(with_studies_linked(text, folder))
    return ((folder / link["path"]).resolve() for link in found if link["path"])


def relinked(text: str, folder: Path) -> str:
    """A page of this folder, with its links as the site needs them."""

    def lead(link: re.Match[str]) -> str:
        if not link["path"] or not (path := (folder / link["path"]).resolve()).exists():
            return link[0]  # Sphinx reports a broken link.
        if path.is_relative_to(DOCS):
            return f"](/{path.relative_to(DOCS).as_posix()}{link['anchor'] or ''})"
        suffix = ".rst" if path.is_relative_to(EXAMPLES) else SUFFIX
        return f"](/{docname(path)}{suffix}{link['anchor'] or ''})"

    return LINK.sub(lead, with_studies_linked(text, folder))


def navigation() -> dict[str, dict[Path, str]]:
    """For each heading of ``index.md``, the pages that open its list items, with their titles."""
    parts = re.split(r"^## (.*)\n", (DOCS / "index.md").read_text("utf-8"), flags=re.M)
    groups = {}
    for heading, text in zip(parts[1::2], parts[2::2], strict=True):
        if items := re.findall(r"^- \[(.*?)\]\((.*?)\)", text, re.M):
            groups[heading] = {(DOCS / path).resolve(): title for title, path in items}
    return groups


def as_markdown(path: Path) -> str:
    """A Markdown file as it is, any other file as code, and a folder as a list of links."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    title = f"# {path.relative_to(ROOT).as_posix()}".replace("_", r"\_")
    if path.is_dir():
        shown = [
            each.name
            for each in sorted(path.iterdir())
            if each.suffix in {".md", *LANGUAGES} or any(each.glob("*.py"))
        ]
        return "\n".join([title, "", *(f"- [`{name}`]({path.name}/{name})" for name in shown), ""])
    code = path.read_text("utf-8").rstrip()
    return f"{title}\n\n``````{LANGUAGES.get(path.suffix, 'text')}\n{code}\n``````\n"


def outside_pages() -> dict[Path, str]:
    """Everything outside ``docs`` that a reader can reach by links, as Markdown for the site."""
    pages: dict[Path, str] = {}
    unread = list(DOCS.rglob("*.md"))
    while unread:
        path = unread.pop()
        if path in pages or not path.exists() or path.is_relative_to(EXAMPLES):
            continue
        text = as_markdown(path)
        pages[path] = relinked(text, path.parent) if path.suffix not in LANGUAGES else text
        if path.suffix not in LANGUAGES:
            unread += [each for each in targets(text, path.parent) if not each.is_relative_to(DOCS)]
    return {path: text for path, text in pages.items() if not path.is_relative_to(DOCS)}
