"""Figures and formulas as SVG inside the page."""

import functools
import re
from xml.etree import ElementTree

from markupsafe import Markup, escape

from estimand.study.report.lettering import mathtext
from estimand.study.report.pictures import Picture, path_data, settings
from estimand.study.text import pieces, unchecked_math
from estimand.support.display.text import one_line, printable

# A figure comes from the record, which may be a stranger's. Only what draws is let into the page.
_ELEMENTS = {
    *("g", "defs", "use", "path", "rect", "circle", "polygon", "image", "text", "tspan"),
    *("clipPath", "mask", "pattern", "linearGradient", "stop"),
    *("filter", "feColorMatrix", "feComposite"),
}
_ATTRIBUTES = {
    *("d", "x", "y", "x1", "x2", "y1", "y2", "cx", "cy", "r", "width", "height", "points"),
    *("transform", "style", "fill", "stroke", "opacity", "shape-rendering", "offset"),
    *("clip-path", "mask", "filter", "patternUnits", "gradientUnits"),
    *("type", "values", "operator", "in", "in2", "k2", "k3"),
}
_HOVER_RADIUS = 6  # Points: wider than a marker, so that a finger can find it.
_EM = 100  # The size at which formulas are outlined, so that one decimal is precise enough.
_FORMULA_SCALE = 1.12  # Computer Modern's letters are smaller than a screen font's at one size.


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _markup(element: ElementTree.Element, prefix: str) -> str:
    """An element with its children. Its ids get a prefix, since all figures share one page."""
    tag = _local(element.tag)
    children = "".join(_markup(child, prefix) for child in element)
    if tag not in _ELEMENTS:
        return children if tag == "a" else ""
    attributes = {}
    for key, value in element.items():
        name = _local(key)
        if name == "id":
            if curve := re.fullmatch(r"curve-(\d+)-\d+", value):
                attributes["data-curve"] = curve[1]
            elif tag != "g":  # Nothing refers to a group.
                attributes["id"] = prefix + value
        elif name == "href" and value.startswith(("#", "data:image/png;")):
            attributes["href"] = value.replace("#", f"#{prefix}", 1)
        elif name in _ATTRIBUTES and not re.search(r"url\((?!#)", value):
            short = re.sub(r"(\.\d\d)\d+", r"\1", value) if name in ("d", "x", "y") else value
            attributes[name] = " ".join(short.replace("url(#", f"url(#{prefix}").split())
    if tag == "g" and not attributes:
        return children
    listed = "".join(f' {name}="{escape(value)}"' for name, value in attributes.items())
    return f"<{tag}{listed}>{escape((element.text or '').strip())}{children}</{tag}>"


def panels(picture: Picture, prefix: str) -> list[Markup]:
    """A figure as one SVG element, or as one for each of its panels so that they can be stacked."""
    try:
        root = ElementTree.fromstring(picture.svg)
        whole = tuple(map(float, root.attrib["viewBox"].split()))
    except (ElementTree.ParseError, KeyError, ValueError):
        return [Markup('<p class="aside">The record holds no readable drawing of this figure.</p>')]
    groups = {group.get("id"): group for group in root.iterfind("{*}g/{*}g")}
    contents = [[groups[f"panel-{k}"]] for k in range(len(picture.panels))] or [
        root.findall("{*}g")
    ]
    contents[0] += root.findall("{*}defs")
    drawn = []
    for k, (box, elements) in enumerate(zip(picture.panels or [whole], contents, strict=True)):
        targets = (
            Markup(
                '<circle class="point" data-curve="{}" cx="{}" cy="{}" r="{}">'
                "<title>{}</title></circle>"
            ).format(
                index,
                x,
                y,
                _HOVER_RADIUS,
                printable(f"{one_line(curve.label)}\n{values}".lstrip("\n")),
            )
            for index, curve in enumerate(picture.curves)
            for panel, x, y, values in curve.points
            if panel == k or not picture.panels
        )
        drawn.append(
            Markup(
                '<svg class="drawing" role="img" aria-label="{}" viewBox="{}">{}{}</svg>'
            ).format(
                printable(picture.title),
                " ".join(f"{float(each):g}" for each in box),
                Markup("".join(_markup(element, prefix) for element in elements)),
                Markup("").join(targets),
            )
        )
    return drawn


@functools.lru_cache(maxsize=1024)
def _outline(formula: str) -> tuple[str, float, float, float, float]:
    """A formula's path with y pointing down, and its left, top, right and bottom."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextPath

    with settings():
        font = FontProperties(family="serif", math_fontfamily="cm")
        path = TextPath((0, 0), mathtext(unchecked_math(f"${formula}$")), size=_EM, prop=font)
    drawn = path.vertices[path.codes != path.CLOSEPOLY] * (1, -1)
    if not len(drawn):
        return "", 0, 0, 0, 0
    (left, top), (right, bottom) = drawn.min(axis=0), drawn.max(axis=0)
    return path_data(path), min(left, 0), top - 2, right + 2, bottom + 2


class Typesetter:
    """Writes the text of one page. Each distinct formula is outlined once, in `definitions`."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def __call__(self, text: object) -> Markup:
        """Escaped text, with the formulas of a `Math` drawn in place."""
        return Markup("").join(
            self._formula(source) if is_formula else printable(source)
            for source, is_formula in pieces(text if isinstance(text, str) else str(text))
        )

    def _formula(self, source: str) -> Markup:
        number = self._numbers.setdefault(source, len(self._numbers))
        _, left, top, right, bottom = _outline(source)
        width, height, depth = (
            _FORMULA_SCALE * v / _EM for v in (right - left, bottom - top, bottom)
        )
        return Markup(
            '<svg class="math" role="math" aria-label="{source}" viewBox="{box}" style="{style}">'
            '<title>{source}</title><use href="#formula-{number}"></use></svg>'
        ).format(
            source=printable(source),
            box=f"{left:.1f} {top:.1f} {right - left:.1f} {bottom - top:.1f}",
            style=f"width:{width:.3f}em;height:{height:.3f}em;vertical-align:{-depth:.3f}em",
            number=number,
        )

    def definitions(self) -> Markup:
        """The outlines of the formulas written so far."""
        paths = (
            f'<path id="formula-{k}" d="{_outline(f)[0]}"></path>' for f, k in self._numbers.items()
        )
        return Markup(
            f'<svg class="definitions" aria-hidden="true"><defs>{"".join(paths)}</defs></svg>'
        )
