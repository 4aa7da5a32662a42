import errno
import subprocess
import sys
from contextlib import contextmanager

import pytest

from admm_t2star import InputError
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.claims import holding_claims
from tests.support import ROOT

HOLDER = """
import sys
from pathlib import Path
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.claims import holding_claims

with holding_claims():
    files = OutputFolder(Path(sys.argv[1]), "a", ["a_map", "report.html"], True)
    print(flush=True)
    sys.stdin.read()
    with files.publish() as staging:
        for name in ("a_map", "report.html"):
            (staging / name).write_text("first")
"""


@contextmanager
def another_run(folder):
    line, pipe = [sys.executable, "-c", HOLDER, folder], subprocess.PIPE
    with subprocess.Popen(line, stdin=pipe, stdout=pipe, cwd=ROOT) as process:
        assert process.stdout.readline()
        yield process


def write(folder, name, *files):
    with OutputFolder(folder, name, files, True).publish() as staging:
        for file in files:
            (staging / file).write_text("second")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_only_a_run_that_shares_a_file_is_refused(tmp_path):
    with another_run(tmp_path):
        write(tmp_path, "b", "b_map")  # and its end leaves the other's claim in force
        for name, *files in [("a", "a_map"), ("c", "c_map", "report.html")]:
            with pytest.raises(InputError, match="another run is writing"):
                write(tmp_path, name, *files)
    assert contents(tmp_path) == {"a_map": "first", "report.html": "first", "b_map": "second"}


def test_a_command_is_refused_before_it_works(
    tmp_path, save_scan, small_slice, refusal, monkeypatch
):
    monkeypatch.setattr("admm_t2star.pipeline.recon.run.run_scan", None)
    with another_run(tmp_path / "out"):
        line = ["recon", save_scan(small_slice), "-o", tmp_path / "out", "--overwrite"]
        assert "another run" in refusal(*line)


def test_a_killed_run_blocks_nobody(tmp_path):
    with another_run(tmp_path) as process:
        process.kill()
    write(tmp_path, "a", "a_map")
    assert contents(tmp_path) == {"a_map": "second"}


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def lockf(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", lockf)
    write(tmp_path, "a", "a_map")
    assert contents(tmp_path) == {"a_map": "second"}


def test_a_run_that_writes_nothing_leaves_no_folder(tmp_path):
    with holding_claims():
        OutputFolder(tmp_path / "new" / "out", "a", ["a_map"], False)
    assert not any(tmp_path.iterdir())
