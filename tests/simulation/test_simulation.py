from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from admm_t2star import InputError, Simulation
from admm_t2star.sampling.masks import poisson_disk
from admm_t2star.simulation.phantom import PROTOCOLS, make_phantom


@pytest.mark.parametrize("seed", range(12))
def test_masks_hit_their_rate_and_keep_the_distance_they_report(seed):
    rng = np.random.default_rng(seed)
    shape, rate = tuple(rng.integers(40, 90, 2)), rng.choice([0.08, 0.15, 0.3, 0.5])
    sampling = poisson_disk(shape, 3, rate, d_min=rng.choice([2, 2.5]), calibration=10, seed=seed)
    block = tuple(slice(n // 2 - 5, n // 2 + 5) for n in shape)
    assert sampling.rate == sampling.mask.mean() == round(rate * np.prod(shape)) / np.prod(shape)
    for mask in sampling.mask:
        assert mask[block].all()
        mask[block] = False
        points = np.argwhere(mask)
        assert KDTree(points).query(points, 2)[0][:, 1].min() >= sampling.d_min - 1e-9
    assert (sampling.d_min >= 2) == (rate < 0.2)


def test_patterns_differ_in_how_much_all_echoes_cover():
    covered = {
        pattern: poisson_disk((96, 96), 4, 0.1, calibration=8, pattern=pattern).mask.any(0).mean()
        for pattern in ("fixed", "independent", "complementary")
    }
    assert covered["fixed"] == pytest.approx(0.1, abs=1e-3)
    assert 0.3 < covered["independent"] < 0.35 < covered["complementary"]


@pytest.mark.parametrize("pattern", ["independent", "complementary"])
def test_variable_density_favours_the_centre_in_every_echo(pattern):
    options = {"calibration": 0, "variable_density": True, "pattern": pattern}
    for mask in poisson_disk((96, 96), 6, 0.12, **options).mask:
        assert mask[36:60, 36:60].mean() > 3 * mask[:20].mean() > 0


def test_an_impossible_rate_is_refused():
    with pytest.raises(InputError, match="between 0.141 and 1"):
        poisson_disk((64, 64), 2, 0.1)


def test_the_phantom_is_seeded_and_has_its_lesions():
    first, again, other = (make_phantom((160, 150), seed) for seed in (5, 5, 6))
    np.testing.assert_array_equal(first.r2star, again.r2star)
    assert not np.allclose(first.r2star, other.r2star)
    typical = np.median(first.r2star[first.brain])
    assert first.r2star[first.nuclei].mean() > 1.3 * typical
    assert first.r2star[first.microbleeds > 0].mean() > 2 * typical
    assert np.bincount(first.microbleeds.ravel())[1:].max() <= 25


def test_extra_microbleeds_land_in_the_window_and_leave_the_rest():
    plain, dotted = (make_phantom((64, 64), 5, zoom=4, extra_microbleeds=n) for n in (0, 6))
    assert len(np.unique(dotted.microbleeds)) >= len(np.unique(plain.microbleeds)) + 4
    assert np.mean(plain.r2star == dotted.r2star) > 0.8


def test_only_fat_bends_the_phase():
    for fat in (False, True):
        phantom = make_phantom((64, 64), 0, fat=fat)
        echoes = phantom.echoes(PROTOCOLS[1])[:, phantom.s0 > 0.1]
        bend = np.angle(echoes[0] * echoes[2] * echoes[1].conj() ** 2)
        assert (np.abs(bend).max() > 0.1) == fat


def test_a_volume_is_the_transform_of_its_truth():
    simulation = Simulation(shape=(7, 24, 25), echo_times=PROTOCOLS[2], coils=3, rate=1, noise=0)
    axes = (-3, -2, -1)
    kspace = np.fft.ifftshift(simulation.kspace(), axes)
    images = np.fft.fftshift(np.fft.ifftn(kspace, axes=axes, norm="ortho"), axes)
    truth = simulation.truth()
    expected = truth.s0 * np.exp(-truth.r2star * PROTOCOLS[2][:, None, None, None])
    np.testing.assert_allclose(np.linalg.norm(images, axis=1), expected, atol=1e-5)
    noise = replace(simulation, noise=0.1).kspace() - simulation.kspace()
    assert noise.std() == pytest.approx(0.1, rel=0.02)
