"""Each example asserts its own result. Here it runs at a small size."""

import ast
import importlib

import pytest

import admm_t2star
from tests.support import LIGHTNING_ADVICE, ROOT

SMALL = {
    "learned_mask": {"size": 32, "steps": 5, "stages": 2},
    "own_encoding": {"size": 32},
    "own_loss": {"size": 32, "steps": 5, "stages": 2},
    "own_prior": {"size": 24, "steps": 6},
    "own_signal_model": {"size": 32},
    "own_tensors": {"size": 40},
}


@LIGHTNING_ADVICE
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_an_example_runs_on_the_public_api(path, tmp_path, monkeypatch):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    used = {x.attr for x in nodes if isinstance(x, ast.Attribute) and ast.unparse(x.value) == "t2"}
    assert used and used <= set(admm_t2star.__all__) and "admm_t2star." not in path.read_text()
    monkeypatch.chdir(tmp_path)
    importlib.import_module(f"examples.{path.stem}").main(**SMALL[path.stem])
