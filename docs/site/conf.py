"""Sphinx's settings for the manual. The site loads nothing from the network."""

import re
import sys
from unittest.mock import MagicMock

from docutils import nodes
from latex2mathml.converter import convert

import sparsebox.openmdao  # First, since it would take the stand-in below for PETSc.

project, release = "sparsebox", sparsebox.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: the quotes in "auto" are Python's.

# PETSc does not install with pip, so its adapter is imported against a stand-in.
sys.modules["petsc4py"] = MagicMock(__version__="3.24")
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
default_role = "py:obj"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # Several may share a line.

html_theme = "furo"
html_title = project
html_static_path, html_css_files = ["style.css"], ["style.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def link_pages(app, what, name, documented, options, lines):
    """A docstring names a page by its file. On the site that becomes a checked link."""
    lines[:] = [re.sub(r"docs/([\w/]+)\.md", r":doc:`/\1`", line) for line in lines]


def keep_initials(app, what, name, documented, options, lines):
    """An author's initial would start a lettered list."""
    lines[:] = [re.sub(r"^(\.\. \[\d+\] )", r"\1\\", line) for line in lines]


def in_package(app, environment, node, content):
    """Let `root` in a docstring mean sparsebox.root, from whichever module."""
    if node["refdomain"] == "py" and node["reftarget"] in sparsebox.__all__:
        target = f"sparsebox.{node['reftarget']}"
        domain, page = environment.get_domain("py"), node["refdoc"]
        return domain.resolve_xref(environment, page, app.builder, "obj", target, node, content)
    return None


def mathml(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-process-docstring", keep_initials)
    app.connect("missing-reference", in_package)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
