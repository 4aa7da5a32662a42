"""Finds the code blocks of a Markdown page, and runs them in this process.

`python -m tests.manual.blocks PAGE FOLDER` runs one page, and leaves its files in the folder.
"""

import contextlib
import glob
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

from admm_t2star.cli import run

MARK = "<!-- not runnable: REASON -->"
_MARKED = re.compile(r"<!-- not runnable: \w.* -->")


class Block(NamedTuple):
    language: str
    code: str
    line: int
    runnable: bool


def blocks_of(page):
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    return [
        Block(token.info, token.content, token.map[0] + 1, not _MARKED.match(before.content))
        for before, token in zip([tokens[-1], *tokens], tokens, strict=False)
        # A fence whose name is in braces is a directive to Sphinx.
        if token.type in ("fence", "code_block") and not token.info.startswith("{")
    ]


def commands_of(code):
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def run_page(page):
    """Run the blocks in order, in the current folder. Python blocks share their names."""
    names = {"__name__": "manual"}
    for block in (block for block in blocks_of(page) if block.runnable):
        place = f"{page.name}:{block.line}"
        advice = f"{place} cannot be run; if that is meant, put {MARK} on the line above it"
        assert block.language in ("python", "sh"), advice
        if block.language == "python":
            # The blank lines make a traceback point into the page.
            exec(compile("\n" * block.line + block.code, page, "exec"), names)
            continue
        for program, *words in commands_of(block.code):
            assert program == "admm-t2star", advice
            arguments = [path for word in words for path in sorted(glob.glob(word)) or [word]]  # noqa: PTH207
            assert run(arguments) == 0, f"{place} failed at: {shlex.join(words)}"


if __name__ == "__main__":
    page, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        run_page(page)
