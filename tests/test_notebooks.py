import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from tests.support import ROOT


def outputs(path):
    return [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]


def pictures(path):
    return sum("image/png" in output.get("data", {}) for output in outputs(path))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_is_stored_with_its_pictures(path, tmp_path):
    copy = tmp_path / path.name
    copy.write_bytes(path.read_bytes())
    tools = Path(sys.executable).parent
    environment = {**os.environ, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run([tools / "jupyter-execute", "--inplace", copy], check=True, env=environment)
    assert pictures(copy) == pictures(path) > 0
    assert not [output for output in outputs(copy) if output.get("name") == "stderr"]
