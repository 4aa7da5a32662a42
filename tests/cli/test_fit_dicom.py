"""`fit` on DICOM, through the real dcm2niix."""

import gzip
import signal
import tempfile

import numpy as np
import pytest

from admm_t2star.io.images import inputs
from tests.io.dicom_files import PATIENT, write_classic, write_enhanced
from tests.study_files import TE, assert_field, assert_rate, echoes, load, save, sidecar


@pytest.fixture(autouse=True)
def nothing_converted_is_left(tmp_path_factory, monkeypatch):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("places", [(".", "."), ("visit/4_gre", "visit/5_gre")])
def test_classic_files_give_maps_that_name_no_patient(tmp_path, command, places):
    folder = tmp_path / "Quimby Zelda"
    write_classic(folder / places[0], echoes(), 4)
    write_classic(folder / places[1], echoes(), 5, "P")
    write_classic(folder / places[0], echoes()[:1], 2)
    before = sorted(folder.rglob("*"))
    assert command("fit", folder, "-o", tmp_path / "out")[0] == 0
    assert_rate(load(tmp_path / "out", "series-4_R2starmap")[..., :1])
    assert_field(load(tmp_path / "out", "fieldmap")[..., :1])
    assert sorted(folder.rglob("*")) == before
    for path in (tmp_path / "out").iterdir():
        content = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes())
        for secret in ("Quimby", "Zelda", "1961-02-03", "1.2.826", *PATIENT.values()):
            assert secret.encode() not in content + path.name.encode()


def test_an_enhanced_file(tmp_path, command):
    path = write_enhanced(tmp_path / "in", echoes(), 301)
    write_classic(tmp_path / "in", echoes(50), 4)
    assert command("fit", path, "-o", tmp_path / "out")[0] == 0
    assert_rate(load(tmp_path / "out")[..., 1:])
    np.testing.assert_allclose(sidecar(tmp_path / "out")["EchoTime"], TE)


def test_several_scans_are_chosen_among_and_several_studies_refused(tmp_path, command, refusal):
    write_classic(tmp_path / "in", echoes(), 4)
    write_classic(tmp_path / "in", echoes(45), 7)
    save(tmp_path / "in" / "labels", abs(echoes()[0]))
    line = ["fit", tmp_path / "in", "-o", tmp_path / "in" / "maps", "--overwrite"]
    assert "gre_Quimby" in refusal(*line)
    for _ in range(2):  # the second time, the first maps lie among the DICOM files
        assert command(*line, "--series", 7)[0] == 0
    assert_rate(load(tmp_path / "in" / "maps")[..., :1], 45)
    write_classic(tmp_path / "in", echoes(), 4, study="b")
    assert "2 studies" in refusal(*line, "--series", 7)


def test_a_request_to_end_removes_the_converted_files(tmp_path, command, monkeypatch):
    write_classic(tmp_path / "in", echoes(), 4)
    monkeypatch.setattr(inputs, "read_echo_images", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert command("fit", tmp_path / "in", "-o", tmp_path / "out")[0] == 143


def test_a_folder_of_other_files(tmp_path, refusal):
    (tmp_path / "notes.txt").write_text("no images")
    assert "no DICOM images" in refusal("fit", tmp_path, "-o", tmp_path / "out")
