"""HTML as a browser would read it."""

from html.parser import HTMLParser


class Rendered(HTMLParser):
    """The tags, the runs of text between them, and the fields of each row of the tables."""

    def __init__(self, shown):
        super().__init__()
        self.tags, self.runs, self.rows, self._in_field = set(), [], [], False
        self.html = shown._repr_html_()
        self.feed(self.html)
        self.text = "".join(self.runs)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_field = True

    def handle_endtag(self, tag):
        self._in_field &= tag not in ("td", "th")

    def handle_data(self, data):
        self.runs.append(data)
        if self._in_field:
            self.rows[-1][-1] += data

    @property
    def formulas(self):
        """The runs in which MathJax could find a delimiter."""
        return [run for run in self.runs if len(run) > 1 and ("$" in run or "\\" in run)]
