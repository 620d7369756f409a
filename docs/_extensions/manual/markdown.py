"""Build the repository's Markdown as it is written for GitHub, with no directives in it."""

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.config import Config

from manual import DOCS, links, write_folder


def copy_outside_pages(app: Sphinx, config: Config) -> None:
    """Write a page for each file outside ``docs`` that the manual links to."""
    listed = {path for pages in links.navigation().values() for path in pages}
    copies = {}
    for path, text in links.outside_pages().items():
        # A search should find the manual's pages, and not the source files that they mention.
        front = "" if path in listed else "---\norphan: true\nno-search: true\n---\n"
        copies[links.docname(path).removeprefix(f"{links.COPIES}/") + links.SUFFIX] = front + text
    write_folder(DOCS / links.COPIES, copies)


def adapt(app: Sphinx, docname: str, source: list[str]) -> None:
    """Lead a page's links to the site's pages, and give the landing page the navigation."""
    page = DOCS / f"{docname}.md"
    if page.exists():
        source[0] = links.relinked(source[0], page.parent)
    if docname == "index":
        for caption, pages in links.navigation().items():
            entries = "".join(f"{title} <{links.docname(path)}>\n" for path, title in pages.items())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app: Sphinx) -> None:
    """Connect the steps above, and read ``output`` fences as plain text."""
    app.add_lexer("output", TextLexer)
    app.add_source_suffix(links.SUFFIX, "markdown")
    app.connect("config-inited", copy_outside_pages)
    app.connect("source-read", adapt)
