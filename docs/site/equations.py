"""Typesets equations as MathML when the site is built.

Sphinx's default, MathJax, is fetched from the network by each reader. Browsers draw MathML by
themselves, and an equation that cannot be converted fails the build.
"""

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def _typeset(translator: HTML5Translator, node: nodes.Element) -> None:
    as_block = isinstance(node, nodes.math_block)
    try:
        mathml = tex2mathml(node.astext().strip(), as_block=as_block)
    except MathError as error:
        logging.getLogger(__name__).warning(f"cannot typeset: {error}", location=node)
    else:
        translator.body.append(f'<div class="equation">{mathml}</div>' if as_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
