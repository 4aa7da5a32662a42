import json
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import nibabel
import numpy as np
import pytest

from admm_t2star import __version__
from tests.io.ismrmrd_files import write_slice
from tests.study_files import validated
from tests.support import ROOT, measured_data, relative_error


def load(path):
    return nibabel.load(path).get_fdata()


def test_recon_writes_maps_and_sidecars(small_slice, save_scan, tmp_path, command):
    scan, out = save_scan(small_slice, "tête, 1.npz"), tmp_path / "résultat [a], b"
    assert (
        command("recon", scan, "-o", out, "--echoes", "--voxel-size", "1,2,3", "--rho", "0.02")[0]
        == 0
    )
    truth, stem = small_slice.truth(), out / "tête, 1"
    r2star = nibabel.load(f"{stem}_R2starmap.nii.gz")
    assert relative_error(r2star.get_fdata(), truth.r2star, truth.brain) < 0.08
    assert r2star.header.get_zooms() == (1, 2, 3)
    assert r2star.header["qform_code"] == r2star.header["sform_code"] == 0
    assert relative_error(load(f"{stem}_T2starmap.nii.gz"), 1 / truth.r2star, truth.brain) < 0.09
    expected = np.abs(truth.echoes(small_slice.echo_times)[1])
    assert (
        relative_error(load(f"{stem}_echo-2_part-mag_MEGRE.nii.gz"), expected, truth.brain) < 0.04
    )
    assert len(list(out.glob("*MEGRE.nii.gz"))) == 12
    assert len(list(out.glob("*.nii.gz"))) == len(list(out.glob("*.json")))
    assert all(np.isfinite(load(path)).all() for path in out.glob("*.nii.gz"))
    sidecar = json.loads(Path(f"{stem}_R2starmap.json").read_text())
    assert (sidecar["Units"], sidecar["SoftwareVersion"]) == ("1/s", __version__)
    assert sidecar["Weights"]["rho"] == pytest.approx(0.02)
    assert sidecar["Overrides"] == {"voxel_size": [1, 2, 3]}

    assert command("recon", scan, "-o", out, "--overwrite")[0] == 0
    assert not list(out.glob("*MEGRE*")), "echoes of the earlier run were left among the new maps"


def test_an_uncertainty_is_written_or_its_absence_noted(small_slice, save_scan, tmp_path, command):
    scan, out = save_scan(replace(small_slice, rate=1)), tmp_path / "out"
    status, _, errors = command("recon", scan, "-o", out)
    assert status == 0 and "note:" not in errors
    tissue, brain = load(out / "scan_desc-tissue_mask.nii.gz") > 0, small_slice.truth().brain
    assert (
        tissue[brain].mean() > 0.98
        and tissue.sum() < load(out / "scan_desc-support_mask.nii.gz").sum()
    )
    assert 0 < np.median(load(out / "scan_uncertainty.nii.gz")[tissue]) < 5
    assert json.loads((out / "scan_uncertainty.json").read_text())["Units"] == "1/s"
    for suffix in ("R2starmap", "T2starmap", "S0map", "fieldmap", "residual", "support_mask"):
        assert len(list(out.glob(f"*{suffix}*"))) == 2

    exact = ["--method", "decoupled", "--max-iterations", "2", "--overwrite"]
    status, _, errors = command("recon", scan, "-o", out, *exact)
    assert status == 0 and errors.count("note: there is no uncertainty") == 1
    assert not list(out.glob("*uncertainty*"))
    sidecar = json.loads((out / "scan_R2starmap.json").read_text())
    assert "no uncertainty" in sidecar["Notes"][0] and "uncertainty" not in str(sidecar["Warnings"])


@pytest.mark.parametrize("version", [1, 2, 4])
def test_sidecars_keep_the_keys_of_each_version(tmp_path, command, version):
    folder = ROOT / "tests" / "stored"
    assert command("recon", folder / "volume.npz", "-o", tmp_path)[0] == 0
    written = json.loads((tmp_path / "volume_R2starmap.json").read_text())
    for key, value in json.loads((folder / f"sidecar-{version}.json").read_text()).items():
        assert value is None or type(written[key]) is type(value)


def test_the_affine_reaches_the_file(small_volume, save_scan, tmp_path, command):
    affine = np.array([[0, 0.6, -1.6, 10], [0, 0.8, 1.2, -20], [-3, 0, 0, 5], [0, 0, 0, 1]])
    full = replace(small_volume, rate=1)
    assert command("recon", save_scan(full, affine=affine), "-o", tmp_path)[0] == 0
    image, truth = nibabel.load(tmp_path / "scan_S0map.nii.gz"), full.truth()
    for stored in (image.get_sform(), image.get_qform()):
        np.testing.assert_allclose(stored, affine, atol=1e-5)
    assert relative_error(image.get_fdata(), truth.s0, truth.brain) < 0.05


def test_the_report_is_self_contained_and_keeps_names_as_text(
    small_volume, save_scan, tmp_path, command
):
    name = "<script>&<img src=x>.npz"
    assert command("recon", save_scan(small_volume, name), "-o", tmp_path)[0] == 0
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "report.html").read_text())
    assert name in texts and [tag for tag, _ in tags if tag in ("script", "link")] == ["script"]
    pictures = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(pictures) >= 10 and all(src.startswith("data:") for src in pictures)


def test_bids_output_passes_the_validator(small_slice, save_scan, tmp_path, command):
    for subject, rate in (("01", 0.3), ("sub-02", 1)):
        scan = save_scan(replace(small_slice, rate=rate), affine=np.eye(4))
        assert (
            command("recon", scan, "-o", tmp_path / "bids", "--subject", subject, "--echoes")[0]
            == 0
        )
    assert sorted(validated(tmp_path / "bids")["subjects"]) == ["01", "02"]


@pytest.mark.slow
def test_simulated_formats_give_the_same_maps(tmp_path, command):
    options = [
        "--size",
        "6x40x36",
        "--coils",
        "4",
        "--rate",
        "0.5",
        "--protocol",
        "2",
        "--noise",
        "0",
    ]
    for name in ("a.npz", "b.h5"):
        assert command("simulate", "-o", tmp_path / name, *options)[0] == 0
        assert command("recon", tmp_path / name, "-o", tmp_path / name[0])[0] == 0
    first, second = (load(tmp_path / f"{name}/{name}_R2starmap.nii.gz") for name in "ab")
    with np.load(tmp_path / "b_truth.npz") as truth:
        assert relative_error(second, truth["r2star"], truth["brain"]) < 0.15
        np.testing.assert_allclose(first[truth["brain"]], second[truth["brain"]], atol=0.1)
    described = command("info", tmp_path / "b.h5")[1]
    assert all(
        fact in described for fact in ("ISMRMRD", "40 x 36", "7.32, 16,", "50.0%", "24 x 24")
    )


def test_a_scanner_file_gives_the_maps_of_the_plain_array(
    small_slice, save_scan, tmp_path, command
):
    write_slice(
        tmp_path / "scan.h5", small_slice.kspace(), small_slice.echo_times, noise_level=0.01
    )
    for name, path in (("plain", save_scan(small_slice)), ("scanner", tmp_path / "scan.h5")):
        assert command("recon", path, "-o", tmp_path / name)[0] == 0
    plain, scanner = (
        load(tmp_path / name / "scan_R2starmap.nii.gz") for name in ("plain", "scanner")
    )
    assert relative_error(scanner, plain[..., 0], small_slice.truth().brain) < 0.01


def test_overwrite_spares_echoes_from_other_programs(small_slice, save_scan, tmp_path, command):
    raw = [tmp_path / f"scan_echo-1_part-mag_MEGRE{end}" for end in (".nii.gz", ".json")]
    for path in raw:
        path.write_text("{}")
    assert command("recon", save_scan(small_slice), "-o", tmp_path, "--overwrite")[0] == 0
    assert [path.read_text() for path in raw] == ["{}", "{}"]


def test_demo(tmp_path, command):
    status, printed, _ = command("demo", "-o", tmp_path, "--size", "96", "--rate", "0.2")
    zero_filled, ours = (float(line.split()[-1]) for line in printed.splitlines()[1:3])
    assert status == 0 and ours < 0.5 * zero_filled
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("admm_t2star.cli.verbs.recon", {"torch", "numpy"}),
        ("admm_t2star.cli.display", {"lightning", "matplotlib", "hydra"}),
    ],
)
@pytest.mark.slow
def test_slow_imports_stay_off_the_quick_paths(code, absent):
    script = f"import sys, {code}; print(*sys.modules)"
    assert not absent & set(
        subprocess.check_output([sys.executable, "-c", script], text=True).split()
    )


def test_measured_pulseq_scans_agree(tmp_path, command, refusal):
    folder, images = measured_data("pulseq-gre"), []
    for name, flags in (("02_GRE_3echoes", []), ("03_GRE_3echoes_bipolar", ["--bipolar"])):
        line = ["recon", folder / f"{name}.dat", "-o", tmp_path / name]
        assert all(flag in refusal(*line) for flag in ("--te", "--interleaved", "--bipolar"))
        assert command(*line, "--te", "4,9,15ms", "--interleaved", *flags)[0] == 0
        images.append(load(tmp_path / name / f"{name}_S0map.nii.gz").ravel())
    inside = np.add(*images) > np.percentile(np.add(*images), 75)
    assert np.median(np.abs(images[1][inside] / images[0][inside] - 1)) < 0.1


def test_a_measured_single_echo_scan_is_described_but_not_mapped(tmp_path, command, refusal):
    path = measured_data("twix-gre/gre.dat")
    assert "coils          2" in command("info", path)[1]
    assert "one echo" in refusal("recon", path, "-o", tmp_path)
