"""Typeset formulas as MathML during the build, so that a reader needs no script or web font."""

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# "Unreliable" are wide accents such as \widetilde, which some browsers do not stretch.
CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)


def visit(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write one formula, or warn that its LaTeX is wrong."""
    block = isinstance(node, nodes.math_block)
    try:
        mathml = CONVERTER.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        message = "The formula %s cannot be typeset: %s"
        logging.getLogger(__name__).warning(message, node.astext(), error, location=node)
    else:
        translator.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Replace MathJax, which Sphinx would have each reader fetch."""
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    app.config.html_math_renderer = "mathml"
