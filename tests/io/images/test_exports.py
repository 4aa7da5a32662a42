"""Exports as they reach a lab, through the real dcm2niix."""

import errno
import io
import shutil
import subprocess
import tarfile
import tempfile
import zipfile
from pathlib import Path

import dcm2niix
import nibabel
import numpy as np
import pydicom
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.images import archives
from admm_t2star.io.images.inputs import read_inputs
from tests.io.dicom_files import write_classic, write_stack
from tests.study_files import TE, echoes, save_scan

# (echo, x, y, slice); each slice has a decay of its own.
STACK = np.concatenate([abs(echoes(rate, TE[:3])) for rate in (20, 30, 40, 50, 60)], 3)
PHILIPS = {"Manufacturer": "Philips"}


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())


def read(*paths, series=None):
    return read_inputs(paths, None, series, None)[0]


def codes(images):
    return {finding.code for finding in images.findings}


def assert_stack(images, expected=STACK):
    np.testing.assert_allclose(images.magnitude, expected, atol=1.01)


def by_dcm2niix(folder):
    (target := folder.with_name("nifti")).mkdir()
    dcm2niix.main(["-g", "i", "-f", "gre", "-o", str(target), str(folder)], capture_output=True)
    return target


def turned(angle):
    return {"ImageOrientationPatient": [1, 0, 0, 0, *np.round([np.cos(angle), np.sin(angle)], 6)]}


@pytest.mark.parametrize(
    "tags",
    [
        lambda _, z: PHILIPS | {"TriggerTime": 900 - 90 * z},
        lambda _, z: PHILIPS | {"TriggerTime": 300 + 90 * (z % 2)},
        lambda _, z: PHILIPS | {"TriggerTime": (612, 612, 615, 612, 618)[z]},
        lambda _, z: {"StudyTime": f"09300{z // 2}"},
        lambda _, z: turned(0.002 * z),
    ],
    ids=["gated", "interleaved", "jitter", "study time", "round-off in the angle"],
)
def test_a_split_series_is_the_volume_of_the_whole_one(tmp_path, tags):
    whole = read(write_stack(tmp_path / "whole", STACK))
    images, name = read_inputs([write_stack(tmp_path / "in", STACK, 4, tags)], None, None, None)
    assert_stack(images)
    np.testing.assert_allclose(images.affine, whole.affine, atol=0.2)
    assert name.name == "series-4" and codes(images) <= {"slices-joined"}


def test_the_phases_of_a_cine_are_not_joined(tmp_path):
    def tags(_, z):
        return PHILIPS | {"TriggerTime": 100 + z, "ImagePositionPatient": [0, 0, 0]}

    with pytest.raises(InputError, match="5 different scans"):
        read(write_stack(tmp_path, STACK, 4, tags))
    assert_stack(read(tmp_path, series="t102"), STACK[..., 2:3])


def test_tilted_slices_are_refused_as_such_and_can_be_fitted_singly(tmp_path):
    with pytest.raises(InputError, match="tilted.*--series series-4_e1_i00001.nii"):
        read(write_stack(tmp_path, STACK, 4, lambda _, z: turned(0.2 * z)))
    assert_stack(read(tmp_path, series="series-4_e1_i00002.nii"), STACK[..., 1:2])


@pytest.mark.parametrize("step", [0, 50])
def test_uneven_slices_are_not_interpolated(tmp_path, step):
    def tags(_, z):
        return PHILIPS | {"ImagePositionPatient": [0, 0, z * (z + 3)], "TriggerTime": step * z}

    images = read(write_stack(tmp_path, STACK, 4, tags))
    assert_stack(images)
    assert "uneven-slices" in codes(images)


def test_siemens_xa_has_a_series_for_each_echo(tmp_path):
    for first, gain in ((9001, 1), (12001, 2)):
        write_stack(tmp_path, gain * STACK, first, lambda n, _, at=first: {"SeriesNumber": at + n})
    with pytest.raises(InputError, match="2 different scans"):
        read(tmp_path)
    for wanted in ("12", "12001", "12003"):
        images, name = read_inputs([tmp_path], None, wanted, None)
        assert_stack(images, 2 * STACK)
        assert name.name == "series-12001" and codes(images) == {"files-left-out"}


@pytest.mark.parametrize(
    ("scale", "survives_in_nifti"),
    [
        (lambda echo, z: (12 / (1 + echo + z % 2), 1 + echo + z % 2), True),
        (lambda echo, z: (2, 1 + echo), True),
        (lambda echo, z: (2, 1 + echo + z % 2), False),
        (lambda echo, z: (2 + z * (echo == 1), 2), False),
    ],
    ids=["each image", "each echo", "private only", "public only"],
)
def test_philips_scales(tmp_path, scale, survives_in_nifti):
    folder = write_stack(tmp_path / "in", STACK, 401, scale=scale)
    assert_stack(read(folder))
    if survives_in_nifti:
        assert_stack(read(by_dcm2niix(folder)))


def test_par_and_rec_agree_with_nibabel(tmp_path):
    source = Path(nibabel.__file__).parent / "tests/data/T1_3echo_mag_real_imag_phase.PAR"
    if not source.exists():
        pytest.skip("this nibabel has no test data")
    random, lines = np.random.default_rng(0), []
    for line in source.read_text().splitlines():
        if len(words := line.split()) > 40 and words[0].isdecimal():
            words[9:11] = "8", "8"
            words[13] = f"{float(words[13]) * random.uniform(1, 2):.5e}"
            line = " " + "  ".join(words)
        lines.append(line)
    (par := tmp_path / "Quimby.PAR").write_text("\n".join(lines) + "\n")
    with pytest.raises(InputError, match="no REC file"):
        read(par)
    np.repeat(random.integers(100, 4000, 360), 64).astype("<u2").tofile(par.with_suffix(".REC"))
    with par.open() as text, par.with_suffix(".REC").open("rb") as data:
        header = nibabel.parrec.PARRECHeader.from_fileobj(text, strict_sort=True)
        values = np.asarray(nibabel.parrec.PARRECArrayProxy(data, header, scaling="fp"))
    expected = values[0, 0][:, np.equal(header.get_volume_labels()["image_type_mr"], 0)].T
    for paths in ([par], [par.with_suffix(".REC"), par], [tmp_path]):
        images, name = read_inputs(paths, None, None, None)
        np.testing.assert_allclose(np.sort(images.magnitude[:, 0, 0]), np.sort(expected), 1e-4)
        assert name.name == "series-15"


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_archives(tmp_path, kind):
    write_stack(tmp_path / "dicom/Quimby/4", STACK)
    save_scan(tmp_path / "nifti/a/b/c/d/e", "gre_e{}", STACK, TE[:3])
    for folder, stem in (("dicom", "series-4"), ("nifti", "nifti")):
        path = Path(shutil.make_archive(tmp_path / folder, kind, tmp_path / folder))
        images, name = read_inputs([path], None, None, None)
        assert_stack(images)
        assert name.stem == stem
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(path)
    shutil.rmtree(tmp_path / "nifti"), shutil.rmtree(tmp_path / "dicom")
    with pytest.raises(InputError, match="holds archives"):
        read(tmp_path)


def test_an_archive_stays_in_its_folder_and_within_bounds(tmp_path, monkeypatch):
    names = ("../../up", str(tmp_path / "rooted"), "a/same", "a//same")
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w") as one,
        tarfile.open(tmp_path / "a.tar", "w") as two,
    ):
        for name in names:
            one.writestr(name, "four")
            (member := tarfile.TarInfo(name)).size = 4
            two.addfile(member, io.BytesIO(b"four"))
        (link := tarfile.TarInfo("link")).type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        two.addfile(link)
    for path in sorted(tmp_path.iterdir()):
        with archives.unpacked([path]) as (folder,):
            assert sum(not p.is_dir() or p.is_symlink() for p in folder.rglob("*")) == len(names)
        with pytest.raises(InputError, match=f"no NIfTI images in {path},"):
            read(path)
    assert len(list(tmp_path.iterdir())) == 2
    monkeypatch.setattr(archives, "_MOST_BYTES", 10)
    with pytest.raises(InputError, match="holds over"):
        read(tmp_path / "a.zip")


def test_a_dicomdir_stands_for_its_folder(tmp_path):
    write_stack(tmp_path / "DICOM/S1", STACK)
    (tmp_path / "DICOMDIR").write_bytes(bytes(128) + b"DICM")
    assert_stack(read(tmp_path / "DICOMDIR"))


@pytest.mark.parametrize("lost", ["4-0-0", "4-1-2", "4-2-4"])
def test_a_lost_image_is_called_missing(tmp_path, lost):
    (write_stack(tmp_path, STACK) / lost).unlink()
    with pytest.raises(InputError, match=f"missing: series-4_e{int(lost[2]) + 1}.nii has 4, but"):
        read(tmp_path)


def test_lost_images_of_the_phase_or_of_another_series_cost_no_map(tmp_path):
    write_stack(tmp_path, STACK)
    (write_stack(tmp_path, STACK[:1], 2) / "2-0-2").unlink()
    assert codes(read(tmp_path)) == {"files-left-out"}
    write_classic(tmp_path / "phase", echoes()[:3], 5, "P", slices=5)
    (tmp_path / "phase" / f"IM{8 * 37 % 101}a5").unlink()
    images = read(tmp_path)
    assert images.phase is None and "images are missing" in str(images.findings)


def test_files_that_dcm2niix_cannot_use(tmp_path):
    short = write_stack(tmp_path / "short", STACK) / "4-2-1"
    short.write_bytes(short.read_bytes()[:-500])
    assert "damaged-dicom" in codes(read(short.parent))
    with pytest.raises(InputError, match="^some image files are truncated.*only one echo"):
        read(*short.parent.glob("4-[02]-*"))
    for path in write_stack(tmp_path / "deflated", STACK[:2]).iterdir():
        file = pydicom.dcmread(path)
        file.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
        file.save_as(path)
    with pytest.raises(InputError, match="compression.*uncompressed"):
        read(tmp_path / "deflated")


def test_a_full_temporary_folder(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = Path(shutil.make_archive(tmp_path / "a", "zip", write_stack(tmp_path / "in", STACK)))
    said = subprocess.CompletedProcess([], 1, b"Error: Unable to write x.nii (disk full?)")
    monkeypatch.setattr(dcm2niix, "main", lambda *_, **__: said)
    monkeypatch.setattr(shutil, "copyfileobj", full)
    for each in (path, tmp_path / "in"):
        with pytest.raises(InputError, match="^the temporary folder is full.*TMPDIR"):
            read(each)


def test_content_that_is_not_fetched(tmp_path):
    first, *_ = save_scan(tmp_path / "anat", "sub-1_echo-{}_MEGRE", STACK, TE[:3])
    (tmp_path / "anat/sub-1_T1w.nii.gz").symlink_to("nothing")
    assert "sub-1_T1w" in str(read(tmp_path / "anat").findings)
    first.write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    (tmp_path / "dicom").mkdir()
    (tmp_path / "dicom/1.dcm").symlink_to("nothing")
    for folder in ("anat", "dicom"):
        with pytest.raises(InputError, match="link.*not there.*datalad get"):
            read(tmp_path / folder)


@pytest.mark.parametrize(
    ("name", "times", "sidecar", "is_chosen"),
    [
        ("gre", (0.00492, 0.00738), {}, False),
        ("rest_SBRef", TE[:3], {}, False),
        ("t1", TE[:3], {"InversionTime": 1.1}, False),
        ("gre", TE[:3], {}, True),
    ],
)
def test_only_a_mapping_scan_is_taken_before_a_time_series(
    tmp_path, name, times, sidecar, is_chosen
):
    run = np.repeat(STACK[..., None], 6, -1)
    save_scan(tmp_path, "rest_e{}", run, (0.012, 0.028, 0.044), SeriesNumber=6)
    save_scan(tmp_path, name + "_e{}", STACK[: len(times)], times, SeriesNumber=4, **sidecar)
    assert read(tmp_path).echo_times[0] == (times[0] if is_chosen else 0.012)
    assert read(tmp_path, series="4").echo_times[0] == times[0]
