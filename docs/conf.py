"""The settings of the manual's site, which ``nox -s docs`` builds into ``build/manual``."""

import sys
from pathlib import Path

import estimand

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project = "Estimand"
author = "The Estimand maintainers"
release = estimand.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "manual.api",
    "manual.formulas",
    "manual.markdown",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6  # Every heading can be linked to, by the name that GitHub gives it.
myst_dmath_allow_space = False  # As on GitHub, "$5 or $6" is not a formula.
smartquotes_action = "D"  # Dashes only: a curled quote would spoil the prime of Sobol'.
copybutton_selector = "div:not(.highlight-output, .sphx-glr-script-out) > div.highlight > pre"
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True

default_role = "literal"  # manual.api then links the literals that are public names.
autodoc_typehints = "none"  # The docstrings give the types, with the shapes.
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # An example's results change with the library too.
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),  # The time of a first run is mostly that of compiling.
    "show_signature": False,
    "image_srcset": ["2x"],
    "thumbnail_size": (640, 300),
    "reference_url": {"estimand": None},  # None links the code to this site's own reference.
}

html_theme = "furo"
html_title = f"Estimand {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_favicon = "_static/icon.svg"
html_copy_source = False
html_show_copyright = False
html_theme_options = {"top_of_page_buttons": []}
