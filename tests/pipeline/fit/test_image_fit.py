import numpy as np
import pytest
import scipy.ndimage

from admm_t2star import InputError, Simulation
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.fit.run import fit_images

_Y, _Z = np.meshgrid(*[np.linspace(-1, 1, 56)] * 2, indexing="ij")
BODY, SPOT = _Y**2 + _Z**2 < 0.7, (_Y - 0.2) ** 2 + _Z**2 < 0.08


def magnitudes(s0, r2star, times, coils, deviation, blur=0.0):
    """The root sum of squares of coils, whose noise is the same under any rotation of them."""
    parts = np.random.default_rng(1).normal(size=(2 * coils, len(times), *s0.shape))
    parts = scipy.ndimage.gaussian_filter(parts, (0, 0, blur, blur))
    parts *= deviation / parts.std()
    parts[0] += s0 * np.exp(-np.multiply.outer(times, r2star))
    return 700 * np.linalg.norm(parts, axis=0)


def fitted(images, times, **options):
    given = EchoImages(images[..., None].astype(np.float32), None, times, np.eye(4), 1)
    return fit_images(given, FitOptions(**options))


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(
    ("coils", "deviation", "gap", "rates"),
    [(32, 0.012, 0.005, (25, 80)), (1, 0.035, 0.0015, (150, 450)), (8, 0.02, 0.001, (450, 200))],
)
def test_the_noise_floor_does_not_lower_r2star(coils, deviation, gap, rates, is_masked):
    times, truth = gap * np.arange(1, 13), np.where(SPOT, rates[1], rates[0])
    images = magnitudes(1.0 * BODY, truth, times, coils, deviation)
    maps = fitted(images * BODY if is_masked else images, times)
    for region in (SPOT, BODY & ~SPOT):
        inner = scipy.ndimage.binary_erosion(region)
        assert maps.r2star[inner].mean() == pytest.approx(truth[inner].mean(), rel=0.03)
    assert maps.provenance["NoiseFloor"] == pytest.approx(images[:, ~BODY].mean(), rel=0.1)
    assert (maps.provenance["NoiseFloorSource"] == "air") != is_masked
    assert (maps.tissue[..., 0] == BODY).mean() > 0.98


def test_a_floor_that_nothing_shows_can_be_given():
    times = np.array([0.004, 0.03])
    images = magnitudes(1.0 * BODY, 60 + 0 * _Y, times, 32, 0.02)
    unaided = fitted(images * BODY, times)
    assert unaided.r2star[BODY].mean() < 53 and "--noise-floor" in unaided.warnings[0]
    aided = fitted(images * BODY, times, noise_floor=images[:, ~BODY].mean())
    assert aided.r2star[BODY].mean() == pytest.approx(60, rel=0.03)
    for floor in (-1, np.nan, 1e4):
        with pytest.raises(InputError, match="--noise-floor"):
            fitted(images, times, noise_floor=floor)


def test_the_floor_is_lower_where_the_images_are_darker_than_it():
    times, gain = 0.005 * np.arange(1, 13), np.where(_Y**2 + _Z**2 < 0.2, 0.4, 1)
    maps = fitted(gain * magnitudes(1.0 * BODY, 80 + 0 * _Y, times, 32, 0.012), times)
    assert maps.r2star[_Y**2 + _Z**2 < 0.1].mean() == pytest.approx(80, rel=0.08)


@pytest.mark.parametrize(("coils", "deviation"), [(32, 0.012), (1, 0.02)])
def test_a_gain_that_raises_the_floor_above_that_of_air(coils, deviation):
    times, gain = 0.005 * np.arange(1, 13), 1 + np.exp(-(_Y**2 + _Z**2) / 0.4)
    maps = fitted(
        gain * magnitudes(1.0 * BODY, np.where(SPOT, 80, 25), times, coils, deviation), times
    )
    assert maps.r2star[scipy.ndimage.binary_erosion(SPOT)].mean() == pytest.approx(80, rel=0.04)
    assert maps.provenance["NoiseFloorSource"] != "air"


def test_tissue_that_fills_the_image_is_not_taken_for_air():
    times, truth = np.array([0.004, 0.009, 0.014, 0.019]), np.where(SPOT, 2.0, 25)
    maps = fitted(magnitudes(np.where(SPOT, 0.3, 1), truth, times, 1, 0.004), times)
    assert abs(maps.r2star[..., 0] - truth).mean() < 0.5


@pytest.mark.parametrize(
    ("echoes", "coils", "deviation", "blur"),
    [(6, 1, 0.007, 0), (6, 1, 0.05, 0), (12, 16, 0.015, 0), (4, 1, 0.02, 0.7), (2, 1, 0.02, 0)],
)
def test_the_interval_covers_nine_voxels_in_ten(echoes, coils, deviation, blur):
    truth, times = Simulation(shape=(96, 96), seed=11).truth(), np.linspace(0.004, 0.03, echoes)
    maps = fitted(magnitudes(truth.s0, truth.r2star, times, coils, deviation, blur), times)
    inside = abs(maps.r2star[..., 0] - truth.r2star) < maps.uncertainty[..., 0]
    assert 0.85 < inside[truth.brain].mean() < 0.95


def test_no_interval_where_nothing_shows_the_noise():
    times = np.array([0.004, 0.02])
    maps = fitted(magnitudes(1.0 * BODY, 30 + 0 * _Y, times, 1, 0.02) * BODY, times)
    assert maps.uncertainty is None and "two echoes" in maps.notes[0]


@pytest.mark.parametrize("is_masked", [False, True])
def test_a_floor_nearly_as_bright_as_the_tissue(is_masked):
    times, truth = 0.005 * np.arange(1, 7), np.where(SPOT, 70, 25)
    images = magnitudes(1.0 * BODY, truth, times, 32, 0.08)
    maps = fitted(images * BODY if is_masked else images, times)
    assert np.median(maps.r2star[BODY & ~SPOT]) == pytest.approx(25, rel=0.07)
    assert maps.provenance["NoiseFloor"] == pytest.approx(images[:, ~BODY].mean(), rel=0.05)
    assert maps.tissue[BODY & ~SPOT].mean() > 0.95 and maps.tissue[~BODY].mean() < 0.05


def test_noisy_tissue_that_hardly_decays_is_no_floor():
    times, truth = 0.004 * np.arange(1, 5), np.where(SPOT, 12.0, 8)
    maps = fitted(magnitudes(np.where(SPOT, 1.6, 1), truth, times, 1, 0.08), times)
    assert maps.provenance["NoiseFloorSource"] == "one coil"


def test_tissue_that_is_gone_by_the_second_echo_stays_in_the_mask():
    times = 0.001 * np.arange(1, 9)
    maps = fitted(magnitudes(1.0 * BODY, np.where(SPOT, 1500, 40), times, 8, 0.02), times)
    assert maps.tissue[SPOT].mean() > 0.95 and maps.tissue[~BODY].mean() < 0.01
    assert np.median(maps.r2star[SPOT]) == pytest.approx(1500, rel=0.08)
