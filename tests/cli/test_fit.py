from types import SimpleNamespace

import nibabel
import numpy as np
import pytest

from tests.support import relative_error


def load(path):
    return nibabel.load(path).get_fdata()


def test_fit_beats_an_unregularised_fit(small_volume, tmp_path, command):
    planes = {name: x[4:7].transpose(1, 2, 0) for name, x in vars(small_volume.truth()).items()}
    truth, times = SimpleNamespace(**planes), np.array(small_volume.echo_times)
    echoes = truth.s0[..., None] * np.exp(-truth.r2star[..., None] * times)
    echoes = np.abs(echoes + np.random.default_rng(0).normal(0, 0.06, echoes.shape))
    affine = np.diag([-2, 1, 1, 1.0])
    nibabel.Nifti1Image((900 * echoes).astype(np.float32), affine).to_filename(
        tmp_path / "e.nii.gz"
    )
    errors = []
    for weight in ("1e-9", "0.01"):
        flags = ["--te", "5,12,22ms", "--lambda2", weight, "--lambda3", weight, "--overwrite"]
        assert command("fit", tmp_path / "e.nii.gz", "-o", tmp_path, *flags)[0] == 0
        errors.append(
            relative_error(load(tmp_path / "e_R2starmap.nii.gz"), truth.r2star, truth.brain)
        )
    assert errors[1] < 0.9 * errors[0]
    assert relative_error(load(tmp_path / "e_S0map.nii.gz"), 900 * truth.s0, truth.brain) < 0.1
    np.testing.assert_array_equal(nibabel.load(tmp_path / "e_S0map.nii.gz").affine, affine)


def test_fit_keeps_its_input_and_invents_no_orientation(small_slice, save_scan, tmp_path, command):
    bids = ["-o", tmp_path / "bids", "--subject", "01", "--overwrite"]
    anat = tmp_path / "bids" / "sub-01" / "anat"
    assert command("recon", save_scan(small_slice), *bids, "--echoes")[0] == 0
    assert command("fit", anat, *bids)[0] == 0
    assert len(list(anat.glob("*MEGRE.nii.gz"))) == 12
    header = nibabel.load(anat / "sub-01_R2starmap.nii.gz").header
    assert header["sform_code"] == header["qform_code"] == 0
    assert command("fit", *sorted(anat.glob("*MEGRE.nii.gz")), "-o", tmp_path)[0] == 0
    assert (tmp_path / "sub-01_R2starmap.nii.gz").exists()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_one_slice_may_lie_in_any_plane(small_slice, tmp_path, command, axis):
    truth = small_slice.truth()
    echoes = np.moveaxis(np.abs(truth.echoes((0.005, 0.02))), 0, -1)
    image = nibabel.Nifti1Image(np.expand_dims(echoes, axis), None)
    image.set_sform(np.eye(4), code="mni")
    image.to_filename(tmp_path / "e.nii")
    status, _, errors = command("fit", tmp_path / "e.nii", "-o", tmp_path, "--te", "5,20ms")
    result = nibabel.load(tmp_path / "e_R2starmap.nii.gz")
    assert status == 0 and "warning" not in errors and "1/1" in errors
    assert result.shape == image.shape[:3] and result.header["sform_code"] == 4
    assert relative_error(result.get_fdata(), truth.r2star, truth.brain) < 0.03


def test_clipped_and_empty_images(small_slice, tmp_path, command, refusal):
    echoes = np.moveaxis(np.abs(small_slice.truth().echoes((0.005, 0.02))), 0, -1)[:, :, None]
    line = ["fit", tmp_path / "e.nii", "-o", tmp_path, "--te", "5,20ms"]
    nibabel.Nifti1Image(echoes * [0, 1], None).to_filename(line[1])
    assert "all zero" in refusal(*line)
    nibabel.Nifti1Image((320 * echoes).clip(max=255), None).to_filename(line[1])
    assert "saturated at 255" in command(*line)[2]
