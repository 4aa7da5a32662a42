import importlib
import os
import pkgutil
import subprocess
import sys

import pytest

from admm_t2star.cli import verbs
from admm_t2star.cli.process import hidden
from tests.support import ROOT

EVERY_HELP = """
import contextlib, sys
from admm_t2star.cli import main
for verb in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main([verb, "--help"])
print("Wrote 脑/é")
"""


@pytest.mark.parametrize(("encoding", "path"), [("cp1252", r"\u8111/é"), ("ascii", r"\u8111/e")])
def test_output_in_an_encoding_without_greek(encoding, path):
    names = [found.name for found in pkgutil.iter_modules(verbs.__path__)]
    shown = subprocess.check_output(
        [sys.executable, "-c", EVERY_HELP, *names],
        env={**os.environ, "PYTHONIOENCODING": encoding},
        cwd=ROOT,
    ).decode(encoding)
    assert shown.count("usage:") == len(names)
    assert "lambda2, the weight" in shown and f"Wrote {path}" in shown


def test_a_hidden_module_comes_back_and_an_imported_one_stays(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    with hidden("colorsys"), pytest.raises(ImportError):
        importlib.import_module("colorsys")
    module = importlib.import_module("colorsys")
    with hidden("colorsys"):
        assert importlib.import_module("colorsys") is module
    assert sys.modules["colorsys"] is module


def test_a_command_starts_without_loading_pydicom():
    script = "import sys, admm_t2star.cli as c; c.run(['info', 'absent.h5']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert "nibabel" in loaded and "pydicom" not in loaded
