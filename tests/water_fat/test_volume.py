import numpy as np
import pytest

from admm_t2star.checks.water_fat import check_separation
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.water_fat.volume import separate
from tests.support import measured_data
from tests.water_fat.phantom import (
    alternating,
    body,
    floor_of,
    grid,
    model_at,
    noisy,
    one_peak_scene,
    signal,
)


def verdicts(maps, echoes=6):
    """The findings' messages by their codes."""
    findings, bipolar = Findings(), bool(maps.precession and maps.precession.odd_even)
    check_separation(maps.in_signal(), maps.precession, echoes, bipolar, findings)
    return {finding.code: str(finding) for finding in findings}


def test_a_bipolar_volume_of_the_other_sign_gives_the_truth():
    case = body(size=48, slices=3, ppm=12)
    clean = body(size=48, slices=3, ppm=12, noise=0).echoes
    theta = 0.2 + grid(48, 3)[0]
    maps = separate(1e-6 * alternating(case.echoes, theta).conj(), case.model, (1, 1, 2.4))
    tissue = case.tissue

    assert (maps.precession.sign, list(verdicts(maps))) == (-1, ["no-t1-correction"])
    assert abs(maps.precession.odd_even.radians(theta.shape) - theta)[tissue].max() < 0.05
    assert abs(maps.fat_fraction - case.fraction)[tissue].max() < 6
    assert np.ptp(case.field_hz[case.trunk]) > case.model.period
    assert abs(maps.field_hz - case.field_hz)[case.trunk].max() < 10
    assert (maps.water + maps.fat)[tissue].mean() == pytest.approx(1e-6, rel=0.01)
    amplitudes = np.stack([maps.water, maps.fat]) * np.exp(1j * maps.phases)
    predicted = case.model.echoes(amplitudes, maps.field_hz, maps.r2star)
    assert maps.noise == pytest.approx(2e-8, rel=0.05)
    assert abs(1e6 * predicted - clean).mean() < 0.02
    for error, width in (
        (maps.r2star - case.r2star, maps.r2star_uncertainty),
        (maps.fat_fraction - case.fraction, maps.fat_fraction_uncertainty),
    ):
        assert 0.86 < np.mean((abs(error) < width)[tissue]) < 0.94


def test_heavy_iron_is_measured():
    case = body(1.5, 0.9 + 0.9 * np.arange(8), iron=1000, noise=0.008)
    maps = separate(case.echoes, case.model)
    assert maps.r2star[case.liver].mean() == pytest.approx(1000, rel=0.03)
    assert maps.fat_fraction[case.liver].mean() == pytest.approx(20, abs=3)


def test_three_echoes_with_phases_apart_still_have_an_uncertainty():
    model, share = model_at(1.5, [1.2, 2.8, 4.4]), (grid(40)[0] + 1) / 2
    water, fat = (signal(model, fraction + 0 * share, 40) for fraction in (0, 100))
    maps = separate(noisy((1 - share) * water + share * np.exp(0.4j) * fat, 0.005), model, sign=1)
    assert maps.fat_lead == pytest.approx(0.4, abs=0.03)
    assert np.median(abs(maps.fat_fraction - 100 * share)) < 1
    assert 0.83 < np.mean(abs(maps.r2star - 40) < maps.r2star_uncertainty) < 0.96


def test_magnitudes_say_that_water_is_assumed_to_dominate():
    case = body()
    maps = separate(abs(case.echoes), case.model, floor=floor_of(0.02))
    assert maps.field_hz is None and "water-dominant" in verdicts(maps)
    assert maps.fat_fraction[case.liver].mean() == pytest.approx(20, abs=0.5)
    predicted = case.model.echoes(np.stack([maps.water, maps.fat]), 0 * maps.r2star, maps.r2star)
    assert abs(abs(predicted) - abs(case.echoes))[:, case.liver].mean() < 0.02
    assert np.mean(maps.signal == case.tissue) > 0.95


def test_an_ambiguous_region_warns():
    model, echoes, _, _ = one_peak_scene()
    assert "may be swapped in 50%" in verdicts(separate(echoes, model, sign=1))["possible-swaps"]


def test_noise_alone_warns():
    maps = separate(noisy(np.zeros((6, 16, 16, 1)), 1), body().model)
    assert "miss the echoes" in verdicts(maps)["poor-fit"]


@pytest.mark.parametrize("part", [np.s_[:, :0:-1], np.s_[:, 28:29], np.s_[:, 28:29, 28:29]])
@pytest.mark.parametrize("scale", [0, 1e12])
def test_masked_empty_and_tiny_images_give_finite_maps(part, scale):
    case = body()
    echoes = (scale * case.echoes * case.tissue)[part]
    maps = separate(echoes, case.model, sign=1)
    for image in (value for value in vars(maps).values() if isinstance(value, np.ndarray)):
        assert np.isfinite(image).all()
        assert not image[..., ~echoes.any(0)].any()


def test_bad_images_are_refused():
    case = body()
    with pytest.raises(InputError, match="one for each echo time"):
        separate(case.echoes[:5], case.model)
    with pytest.raises(InputError, match="NaN"):
        separate(case.echoes * np.nan, case.model)


@pytest.mark.parametrize("number", [12, 13, 15, 17])
def test_a_measured_slice_agrees_with_a_published_method(number):
    with np.load(measured_data(f"water-fat/ismrm-{number}.npz")) as scan:
        model = model_at(float(scan["tesla"]), 1e3 * scan["te"])
        maps = separate(scan["images"][..., 1:2], model)
        agrees = abs(maps.fat_fraction - scan["fat"][..., 1:2]) < 10
        assert agrees[scan["tissue"][..., 1:2]].mean() > 0.95


def test_three_bipolar_echoes_are_corrected_with_a_warning():
    scene = body(1.5, [1.4, 3.0, 4.6], size=64, ppm=2)
    maps = separate(alternating(scene.echoes, 0.15 + 0.5 * grid(64)[0]), scene.model)
    assert np.mean(abs(maps.fat_fraction - scene.fraction)[scene.tissue]) < 3
    assert "three-bipolar-echoes" in verdicts(maps, 3)


def test_the_field_under_heavy_iron_leans_on_its_neighbours():
    """The third echo is mostly noise there. Voxel by voxel, the error would be about 25 Hz."""
    case = body(iron=800, noise=0.03, ppm=2)
    error = separate(case.echoes, case.model, sign=1).field_hz - case.field_hz
    assert np.sqrt(np.mean(error[case.liver] ** 2)) < 18
