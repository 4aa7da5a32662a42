"""Every code block of the manual runs, unless the line above it says why it cannot."""

import matplotlib.pyplot as plt
import pytest

from admm_t2star.cli.parser import parse
from tests.manual.blocks import blocks_of, commands_of, run_page
from tests.support import LIGHTNING_ADVICE, ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def pages_with(runnable):
    return [page for page in PAGES if any(x.runnable == runnable for x in blocks_of(page))]


@LIGHTNING_ADVICE
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in pages_with(runnable=True)
    ],
)
def test_the_blocks_of_a_page_run_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        run_page(page)
    finally:
        plt.close("all")


def test_commands_that_are_not_run_still_have_valid_flags():
    blocks = [block for page in pages_with(runnable=False) for block in blocks_of(page)]
    scripts = [block.code for block in blocks if block.language == "sh" and not block.runnable]
    lines = [words for script in scripts for words in commands_of(script)]
    parsed = [parse(words[1:]) for words in lines if words[0] == "admm-t2star"]
    assert parsed and all(callable(options.run) for options in parsed)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```python\nassert 1 == 2, 'wrong'\n```", "wrong"),
        ("```sh\nadmm-t2star info absent.h5\n```", "page.md:3 failed at: info absent.h5"),
        ("```sh\nmake demo\n```", "cannot be run"),
        ("```\nadmm-t2star demo\n```", "cannot be run"),
        ("    admm-t2star demo", "cannot be run"),
    ],
)
def test_a_bad_block_fails_unless_it_is_marked_with_a_reason(text, complaint, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"<!-- not runnable: -->\n\n{text}\n")
    with pytest.raises(AssertionError, match=complaint):
        run_page(page)
    page.write_text(f"<!-- not runnable: it needs a scanner -->\n{text}\n")
    run_page(page)
