"""Writes the pages that come from the source: the API, the command line and the examples.

A page asks for its part with a comment such as `<!-- generated: api -->`.
"""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

from sphinx.application import Sphinx

import admm_t2star
from admm_t2star.cli import verbs

ROOT = Path(__file__).parents[2]
# A public name goes under the longest of these prefixes that its module has.
SECTIONS = {
    "Files and arrays to maps": ("pipeline", "evaluation", "simulation", "sampling", "data"),
    "Problems and solutions": ("solvers.problem", "solvers.batches", "calibration"),
    "Models": ("solvers.unrolled", "solvers.exact", "solvers.iteration", "solvers.weights"),
    "Signal models": ("solvers.signals", "separation"),
    "Priors": ("solvers.priors",),
    "The four updates": ("solvers.updates",),
    "Other parts of a model": ("solvers",),
    "Operators": ("operators",),
    "Training": ("training",),
    "Errors and the rest": ("",),
}


def _section_of(name: str) -> str:
    module = getattr(getattr(admm_t2star, name), "__module__", "").removeprefix("admm_t2star.")
    matches = [
        (len(prefix), title)
        for title, prefixes in SECTIONS.items()
        for prefix in prefixes
        if module.startswith(prefix)
    ]
    return max(matches)[1]


def _entry(name: str) -> str:
    found = getattr(admm_t2star, name)
    if inspect.isclass(found):
        directive = f".. autoclass:: {name}\n   :members:\n   :show-inheritance:"
    elif callable(found):
        directive = f".. autofunction:: {name}"
    else:
        directive = f".. py:data:: {name}\n   :value: {found!r}"
    return _rst(f".. currentmodule:: admm_t2star\n\n{directive}")


def _rst(text: str) -> str:
    return f"```{{eval-rst}}\n{text}\n```\n"


def api() -> str:
    """An entry for each name in `__all__`, with the functions first in each section."""
    sections: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name in sorted(
        vars(admm_t2star)["__all__"], key=lambda name: (not name[0].islower(), name)
    ):
        sections[_section_of(name)].append(_entry(name))
    return "\n".join(f"## {title}\n\n" + "\n".join(entries) for title, entries in sections.items())


def commands() -> str:
    """A section for each command, from its parser."""
    directive = ".. argparse::\n :ref: admm_t2star.cli.parser.build_parser\n :nodefault:\n :path: "
    names = [found.name for found in pkgutil.iter_modules(verbs.__path__)]
    return "\n".join(f"## {name}\n\n{_rst(directive + name)}" for name in names)


def examples() -> str:
    """Each file of examples/, under the first line of its docstring."""
    sections = []
    for path in sorted(ROOT.glob("examples/*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        summary, _, details = (ast.get_docstring(module) or "").partition("\n")
        sections.append(
            f"## {re.split('[:,.]', summary)[0]}\n\n{summary} {details.strip()}\n\n"
            f"```{{literalinclude}} ../examples/{path.name}\n:caption: examples/{path.name}\n"
            f":language: python\n:lines: {module.body[1].lineno}-\n```\n"
        )
    return "\n".join(sections)


def _fill_in(app: Sphinx, page: str, source: list[str]) -> None:
    writers = {"api": api, "commands": commands, "examples": examples}
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda match: writers[match[1]](), source[0])


def _keep_bars(app: Sphinx, what: str, name: str, *arguments: list[str]) -> None:
    """Keep |x| in a docstring as a magnitude: reStructuredText would look for a substitution."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _keep_bars)
