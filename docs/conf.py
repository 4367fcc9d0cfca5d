"""Sphinx's settings. The pages are Markdown, and read as well without it."""

import randnla

project, release = "randnla", randnla.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 2
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = True
napoleon_google_docstring = False
napoleon_use_ivar = True
html_theme, html_title = "furo", project
html_show_copyright = False


autodoc_default_options = {
    "exclude-members": "set_fit_request, set_score_request"
}  # scikit-learn's
