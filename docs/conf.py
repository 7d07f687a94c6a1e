"""The manual as a site. scripts/docs.sh builds it."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import torchridge

project, release = "torchridge", torchridge.__version__
copyright = "2026, The torchridge developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"torchridge {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Most are `Any`; the text gives shapes and units instead.
autodoc_default_options = {"members": True, "exclude-members": "extra_repr"}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# Browsers draw MathML themselves, so equations need no script from the network.
html_math_renderer = "mathml"


def _write_mathml(writer, node):
    spaced = re.sub(
        r"\\(exp|log|sinh|cosh)(\^\d)?", r"\\,\g<0>\\,", node.astext()
    )  # The converter leaves them no room.
    writer.body.append(convert(spaced, display="block" if isinstance(node, nodes.math_block) else "inline"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
