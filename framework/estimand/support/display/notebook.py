"""What every view in a notebook needs: the kernel, and HTML in which users' text stays text."""

import sys
from typing import Any

# MathJax typesets what stands between two dollar signs, or after a backslash, even if they are
# written as entities. It does not look for a delimiter across the edge of an element.
_ESCAPES = str.maketrans(
    {
        "&": "&amp;",
        "<": "&lt;",
        ">": "&gt;",
        '"': "&quot;",
        "'": "&#39;",
        "$": "<span>&#36;</span>",
        "\\": "<span>&#92;</span>",
    }
)


def escaped(text: object) -> str:
    """Write text as the content of an HTML element, safe from the browser and from MathJax."""
    return str(text).translate(_ESCAPES)


def kernel_shell() -> Any:
    """Return IPython's shell if this process is a Jupyter kernel, or None. It imports nothing."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if getattr(shell, "kernel", None) is not None else None
