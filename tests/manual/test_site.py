"""Checks the site in outputs/docs, which `make test` builds first."""

import pkgutil
import re

import pytest
from bs4 import BeautifulSoup

import admm_t2star
from admm_t2star.cli import run, verbs
from tests.support import ROOT

SITE = ROOT / "outputs" / "docs"
pytestmark = pytest.mark.skipif(not SITE.exists(), reason="`make docs` has not built the site")


def article(name):
    return BeautifulSoup((SITE / f"{name}.html").read_bytes(), "html.parser").article


def test_every_public_name_has_an_entry_and_can_be_searched():
    entries = {entry.get("id") for entry in article("api").select("dt.sig")}
    index = (SITE / "searchindex.js").read_text()
    names = {f"admm_t2star.{name}" for name in admm_t2star.__all__}
    assert names - entries == set()
    assert [name for name in names if f'"{name}"' not in index] == []


def test_every_flag_of_every_command_has_an_entry(capsys):
    page = article("commands")
    for verb in (found.name for found in pkgutil.iter_modules(verbs.__path__)):
        with pytest.raises(SystemExit):
            run([verb, "--help"])
        flags = set(re.findall(r"^  (?:-\w.*?, )?(--[\w-]+)", capsys.readouterr().out, re.M))
        listed = " ".join(option.text for option in page.find(id=verb).select("kbd"))
        assert flags - set(re.findall(r"--[\w-]+", listed)) == {"--help"}, verb


def test_every_option_is_explained():
    texts = [entry.text.strip() for entry in article("commands").select("dd")]
    assert texts and [text for text in texts if text == "Undocumented" or not text] == []


def test_every_example_is_shown():
    shown = {caption.text for caption in article("examples").select(".caption-text")}
    assert shown == {f"examples/{path.name}" for path in ROOT.glob("examples/*.py")}


def test_the_method_has_typeset_equations_and_its_diagram():
    page = article("method")
    assert page.select(".equation math mtable") and "$" not in page.text
    assert (SITE / page.find("img", src=re.compile("iteration"))["src"]).exists()


def test_no_page_loads_anything_from_the_network():
    loads = re.compile(r'<(?:script|img|link)\b[^>]*\b(?:src|href)="([^"]*)"')
    files = {
        file for page in SITE.glob("*.html") for file in loads.findall(page.read_text("utf-8"))
    }
    assert files and not [file for file in files if "//" in file]
