"""Sphinx's settings. `make docs` builds the site into build/docs."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "torch_tracelogdet"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar = True
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False


def _formula(translator: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw themselves, so that the site needs no script and no network."""
    translator.body.append(convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block"))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
