"""Sphinx's settings for the site. build.py prepares the pages, and runs Sphinx with these."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import fabdask

project = "fabdask"
release = fabdask.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Markdown as GitHub reads it. The lists of definitions are for the commands' flags.
myst_enable_extensions = ["deflist", "dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_dmath_double_inline = True
myst_heading_anchors = 4
smartquotes = False  # They would turn the two hyphens of a flag into a dash.

# The notebooks are shown with their stored output, since some need data that is not in the repository.
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "py:obj"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"fabdask {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # A browser may not fetch the excerpts when the site is opened from a disk.
html_math_renderer = "mathml"


def write_equation(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers draw without a script or a font from the network."""
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = tex2mathml(" ".join(node.astext().split()), as_block=is_block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"This equation cannot be drawn: {node.astext()}\n{error}", location=node)
    else:
        mathml = mathml.replace('<mo stretchy="false">|</mo>', "<mi>|</mi>")  # As an operator it would get wide gaps.
        translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def patterns_as_code(app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Options' descriptions also serve `--help`, and quote patterns such as 'AFFX*'. Their star is no emphasis."""
    for number, line in enumerate(lines):
        if ">>>" not in line and "``" not in line:
            lines[number] = re.sub(r"""(['"])[\w.-]*\*[\w.*-]*\1""", r"``\g<0>``", line)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("autodoc-process-docstring", patterns_as_code)
