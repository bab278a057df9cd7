"""How Sphinx builds these pages into a site that needs no network. Run `make docs`."""

from pathlib import Path

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util.logging import getLogger

import nlceq_hpc

project = html_title = "nlceq-hpc"
release = nlceq_hpc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def front_page(app, name, source):
    """The README is the front page. Its links start one folder higher."""
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
        source[0] = readme.replace("](", "](../").replace("](../docs/", "](") + "\n" + source[0]


def typeset(writer, node):
    """Browsers draw MathML themselves, whereas Sphinx's default fetches a script."""
    block = isinstance(node, nodes.math_block)
    try:
        markup = tex2mathml(node.astext().replace("'", r"\text{′}"), as_block=block)
    except MathError as error:
        getLogger(__name__).warning("cannot typeset: %s", error, location=node)
    else:
        writer.body.append(f'<div class="math-wrapper">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", front_page)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
