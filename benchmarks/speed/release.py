"""The last release, unpacked from this checkout's history, with its kernels built."""

import io
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

from benchmarks.cases import RESULTS, ROOT

COMMIT = "f028101"


@cache
def release_tree() -> Path:
    """A folder in which `python -m admm_t2star` is the release."""
    tree = RESULTS / f"release-{COMMIT}"
    if not tree.exists():
        line = ["git", "archive", "--format=zip", COMMIT, "admm_t2star", "configs"]
        line += ["setup.py", "pyproject.toml", "README.md", "LICENSE", "NOTICE"]
        archive = subprocess.run(line, cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"git does not have {COMMIT} here; fetch it, or give --no-release")
        RESULTS.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=RESULTS))
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(draft)
        build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
        subprocess.run(build, cwd=draft, check=True)
        (draft / "configs").rename(draft / "admm_t2star" / "configs")  # as pip installs them
        draft.rename(tree)
    return tree
