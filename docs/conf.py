"""Sphinx's settings for the manual. `make docs` builds it into outputs/docs."""

import gc
import sys
from pathlib import Path

from admm_t2star import __version__

sys.path.insert(0, str(Path(__file__).parent / "site"))
gc.disable()  # the build is short, and collecting among torch's objects is much of its time

project = "admm-t2star"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
    "equations",
    "references",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # so that `page.md#heading` works both here and on GitHub
highlight_language = "none"
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "literal"  # docstrings quote code as Markdown does
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # torch's would bury ours
napoleon_use_ivar = True
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
