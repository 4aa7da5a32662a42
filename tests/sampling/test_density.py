import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from admm_t2star import design
from admm_t2star.sampling.density import Falloff, stratified_masks
from admm_t2star.sampling.masks import PATTERNS, poisson_disk

PROTOCOL = {"size": (16, 96, 81), "voxel_size": 2, "echo_times": (0.005, 0.01, 0.015, 0.02)}


@pytest.mark.parametrize("seed", range(20))
def test_any_plane_and_rate_gives_every_echo_the_exact_count_and_the_centre(seed):
    rng = np.random.default_rng(seed)
    y, z = rng.integers(8, 70, 2)
    samples = rng.choice([64, y * z, *rng.integers(64, y * z + 1, 4)])
    chances = Falloff().probabilities((y, z), samples, 8)
    masks = stratified_masks(chances, rng.integers(2, 13), PATTERNS[seed % 3], rng)
    assert (masks.sum((1, 2)) == samples).all()
    assert masks[:, y // 2 - 4 : y // 2 + 4, z // 2 - 4 : z // 2 + 4].all()


def test_masks_follow_the_density_more_closely_than_chance_does():
    rng = np.random.default_rng(0)
    chances = Falloff().probabilities((128, 100), 2000, 24)
    own = stratified_masks(chances, 1, "fixed", rng)[0]
    misses = [uniform_filter(m - chances, 12).std() for m in (own, rng.random(own.shape) < chances)]
    assert misses[0] < 0.55 * misses[1]


def test_default_falls_from_the_centre_and_leaves_out_the_corners():
    mask = design(**PROTOCOL, rate=0.2).mask.mean(0)
    radius = np.hypot((np.arange(96)[:, None] - 48) / 48, (np.arange(81) - 40) / 40.5)
    rings = [mask[(radius >= inner) & (radius < inner + 0.25)].mean() for inner in np.arange(4) / 4]
    assert (np.diff(rings) < 0).all() and rings[-1] > 0.02 and not mask[radius > 1].any()


def test_patterns_differ_in_how_much_of_k_space_the_echoes_cover_together():
    masks = [design(**PROTOCOL, rate=0.2, pattern=pattern).mask for pattern in PATTERNS]
    complementary, independent, fixed = (mask.any(0).mean() for mask in masks)
    assert complementary > 1.1 * independent > 1.5 * fixed
    assert (masks[2] == masks[2][0]).all()


def test_uniform_is_the_poisson_disk_and_the_seed_chooses_the_masks():
    uniform = design(**PROTOCOL, rate=0.2, density="uniform", seed=5).mask
    assert np.array_equal(uniform, poisson_disk((96, 81), 4, 0.2, seed=5).mask)
    first, again, other = (design(**PROTOCOL, seed=seed).mask for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
