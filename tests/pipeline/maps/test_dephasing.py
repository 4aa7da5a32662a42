import functools
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import scipy.ndimage

from admm_t2star import SpinEcho, WaterFat
from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import with_findings
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.fit.run import fit_images
from admm_t2star.pipeline.maps.dephasing import Voxels, treat_dephasing
from admm_t2star.pipeline.models.mapping import mapping_of
from tests.dephased import SIZE, TIMES, Head

STEEP = Head(cavity=250)


@functools.cache
def images_of(head, kind="2D"):
    times = 0.0012 + 0.002 * np.arange(8) if head.fat else TIMES
    echoes = head.echoes(times)
    stated = {"MRAcquisitionType": kind, "SliceThickness": head.thickness * SIZE[2]}
    affine = np.diag([*SIZE, 1])
    return EchoImages(abs(echoes), np.angle(echoes), times, affine, 1, acquisition=stated)


@functools.cache
def fitted(head, correct, kind):
    mapping = mapping_of(WaterFat(1.5) if head.fat else None)
    if not correct:
        return fit_images(images_of(head, kind), FitOptions(mapping=mapping))
    maps, findings = fitted(head, False, kind), Findings()
    voxels = Voxels.of(maps, images_of(head, kind).acquisition, 2)
    return with_findings(treat_dephasing(maps, mapping.outputs, voxels, True, findings), findings)


def codes(maps):
    return {each.code for each in maps.findings if "dephasing" in each.code}


@pytest.mark.parametrize(
    ("head", "kind"),
    [
        (STEEP, "2D"),
        (Head(thickness=0.7), "2D"),
        (Head(cavity=250, profile="Gaussian"), "2D"),
        (Head(cavity=250, profile="cube"), "3D"),
        (Head(cavity=120, profile="Hann"), "3D"),
        (Head(cavity=0, ramp=4, profile="cube"), "3D"),
        (Head(cavity=500, fat=0.3), "2D"),
    ],
)
def test_dephasing_is_named_and_then_taken_out(head, kind):
    plain, maps = (fitted(head, correct, kind) for correct in (False, True))
    assert codes(plain) == {"dephasing"} and "--correct-dephasing" in " ".join(plain.warnings)
    inside, truth = head.truth()
    inside = scipy.ndimage.binary_erosion(inside, np.ones((3, 3, 1)))
    steep = inside & (scipy.ndimage.gaussian_filter(plain.r2star - truth, (2, 2, 0)) > 4)
    before, after = ((each.r2star - truth)[steep] for each in (plain, maps))
    # A Hann voxel reaches over four slices, across which this field is far from linear.
    left = 1 / 3 if head.profile == "Hann" else 1 / 5
    assert before.mean() > 7 and abs(after).mean() < left * before.mean()
    assert abs(np.median(after)) < 1
    assert np.median(maps.s0[steep]) == pytest.approx(1, abs=0.01)
    assert np.mean(abs(after) < maps.uncertainty[steep]) > 0.85
    assert np.median(maps.uncertainty[steep]) < before.mean() / 2
    if head.fat:
        assert np.median(maps.fat[steep]) == pytest.approx(head.fat, abs=0.01)


@pytest.mark.parametrize(
    ("head", "kind"),
    [(Head(cavity=60), "2D"), (Head(profile="point"), "2D"), (Head(profile="point"), "3D")],
)
def test_a_gentle_field_or_a_thin_voxel_raises_no_alarm_and_is_hardly_changed(head, kind):
    plain, maps = (fitted(head, correct, kind) for correct in (False, True))
    assert not codes(plain) and codes(maps) == {"dephasing-corrected"}
    assert np.percentile(abs(maps.r2star - plain.r2star)[maps.tissue], 95) < 1


def test_a_microbleed_keeps_its_contrast():
    head = Head(cavity=0, ramp=2, bleed=200)
    bleed = scipy.ndimage.binary_dilation(head.truth()[1] == 100, np.ones((3, 3, 3)))
    around = scipy.ndimage.binary_dilation(bleed, np.ones((9, 9, 1))) & ~bleed
    plain, maps = (fitted(head, correct, "2D").r2star for correct in (False, True))
    before, after = (each[bleed].mean() - np.median(each[around]) for each in (plain, maps))
    assert after == pytest.approx(before, rel=0.05)
    assert np.median(maps[around]) == pytest.approx(20, abs=1)


def test_a_field_that_is_too_steep_is_named():
    assert "dephasing-too-steep" in codes(fitted(Head(cavity=1000), True, "2D"))


def test_what_cannot_be_corrected_is_explained_and_left_as_it_is():
    images, options = images_of(STEEP), FitOptions(correct_dephasing=True)
    one = replace(images, magnitude=images.magnitude[..., :1], phase=images.phase[..., :1])
    maps = fit_images(replace(images, phase=None), options)
    assert "add the phase" in maps.warnings[-1]
    np.testing.assert_array_equal(maps.r2star, fitted(STEEP, False, "2D").r2star)
    assert "neighbouring slices" in fit_images(one, options).warnings[-1]
    assert not codes(fit_images(one, FitOptions()))
    spin_echoes = replace(one, echo_times=0.01 * np.arange(1, 7))
    options = replace(options, mapping=mapping_of(SpinEcho()))
    assert codes(fit_images(spin_echoes, options)) == {"no-dephasing"}


@pytest.mark.parametrize(
    ("size", "stated", "expected"),
    [
        ((1, 1, 5), {"MRAcquisitionType": "2D", "SliceThickness": 4}, Voxels(2, 0.8)),
        ((1, 5, 1), {}, Voxels(1, 1)),
        ((1, 1, 1), {"MRAcquisitionType": "2D"}, Voxels(2, 1)),
        ((1, 1, 1), {}, Voxels(2, None)),
        ((1, 1, 5), {"MRAcquisitionType": "3D"}, Voxels(2, None)),
    ],
)
def test_slices_are_told_from_3d_voxels(size, stated, expected):
    assert Voxels.of(replace(fitted(STEEP, False, "2D"), voxel_size=size), stated, 2) == expected


def test_a_study_is_corrected(command, tmp_path):
    images, folder = images_of(STEEP), tmp_path / "raw" / "sub-01" / "anat"
    folder.mkdir(parents=True)
    (tmp_path / "raw" / "dataset_description.json").write_text('{"Name": "a"}')
    for n, time in enumerate(TIMES):
        for part, values in (("mag", images.magnitude), ("phase", images.phase)):
            name = f"sub-01_echo-{n + 1}_part-{part}_MEGRE"
            nibabel.save(nibabel.Nifti1Image(values[n], images.affine), folder / f"{name}.nii")
            (folder / f"{name}.json").write_text(json.dumps({"EchoTime": time}))
    words = ("bids", tmp_path / "raw", tmp_path / "out", "participant", "--correct-dephasing")
    assert command(*words)[0] == 0
    path = next((tmp_path / "out").rglob("*R2starmap.nii.gz"))
    np.testing.assert_allclose(
        nibabel.load(path).dataobj, fitted(STEEP, True, "2D").r2star, atol=0.05
    )
