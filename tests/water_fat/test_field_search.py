from itertools import combinations, product

import numpy as np
import pytest

from admm_t2star.voxelwise.blocks import average_echoes, block_sum, interpolate
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.voxel_fit import fit_voxels
from admm_t2star.water_fat.field_search import search_field
from admm_t2star.water_fat.jump_moves import BinaryGraph, FieldEnergy, Jumps
from admm_t2star.water_fat.slice_agreement import reconcile_slices, swapped_shares
from tests.water_fat.phantom import SIX_AT_3T, body, model_at, one_peak_scene, signal


def test_a_cut_equals_brute_force():
    rng, choices = np.random.default_rng(0), np.array(list(product([0, 1], repeat=7)))
    for _ in range(40):
        first, second = rng.permutation(list(combinations(range(7), 2)))[:11].T
        unary, pairwise = rng.normal(size=7), rng.normal(size=(2, 2, 11))
        excess = pairwise[0, 0] + pairwise[1, 1] - pairwise[0, 1] - pairwise[1, 0]
        pairwise[0, 1] += excess.clip(0)
        energies = choices @ unary + pairwise[choices[:, first], choices[:, second], range(11)].sum(
            1
        )
        found = BinaryGraph(7, first, second).minimise(unary, pairwise)
        np.testing.assert_array_equal(found, choices[energies.argmin()])


def test_blocks_keep_sums_ramps_and_steps_of_a_period():
    factors, ramp = np.array([2, 1, 1]), np.arange(9.0).reshape(-1, 1, 1)
    assert block_sum(ramp, factors).ravel().tolist() == [1, 5, 9, 13, 8]
    stepped = ramp[:8] + 100 * (ramp[:8] > 3)
    finer = interpolate(block_sum(stepped, factors) / 2, factors, (8, 1, 1), period=100)
    np.testing.assert_allclose(finer[1:-1], stepped[1:-1])
    np.testing.assert_allclose(average_echoes(np.exp(3j * ramp[None, :8]), factors), 1, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"ppm": 10},
        {"tesla": 0.35, "times_ms": 2 + 3 * np.arange(6), "noise": 0.04},
        {"tesla": 7, "times_ms": 1 + 0.6 * np.arange(6)},
        {"tesla": 1.5, "times_ms": [1.3, 2.9, 4.4, 6.6, 8.1, 11], "ppm": 5},
        {"tesla": 1.5, "times_ms": [1.2, 2.8, 4.4], "ppm": 8},
        {"iron": 1000, "noise": 0.005},
        {"noise": 0.12},
        {"slices": 5, "size": 40},
    ],
    ids=["wrapping", "0.35T", "7T", "uneven", "three echoes", "iron", "noisy", "volume"],
)
def test_nothing_is_swapped_in_trunk_or_arms(options):
    case = body(**options)
    found = search_field(case.echoes, case.model, (1, 1, 2))
    fit = fit_voxels(case.echoes * case.tissue, case.model, found.field_hz)
    assert case.swapped_share(fit.fat_fraction) < 0.003
    assert found.ambiguous[case.tissue].mean() < 0.01


def test_a_seam_of_one_period_with_a_swapped_strip_is_removed():
    residual_grid = ResidualGrid(model_at(3, SIX_AT_3T))
    jumps, weight = Jumps.of(residual_grid), np.ones((41, 4, 1), np.float32)
    residuals = residual_grid.residuals(np.ones((6, weight.size), complex))
    start = jumps.span // 2 + np.repeat([0, jumps.swap, jumps.span], [80, 4, 80])
    labels = FieldEnergy(residuals, weight, np.full(3, 0.1), jumps).minimise(start)
    assert set(labels % jumps.span) == {jumps.span // 2}
    assert np.ptp(labels) == 0


def test_a_region_that_the_data_cannot_decide_is_ambiguous():
    model, echoes, mixed, pure = one_peak_scene()
    ambiguous = search_field(echoes, model).ambiguous
    assert ambiguous[pure].all()
    assert not ambiguous[mixed].any()


def test_a_swapped_slice_is_found_and_solved_again_from_its_neighbour():
    model, echoes, mixed, pure = one_peak_scene()
    # Under this offset, the pure disc by itself is taken for fat at a field near zero.
    echoes = echoes * signal(model, 0, 0, -380.0)[:, None, None, None]
    alone = search_field(echoes, model).field_hz
    assert abs(alone[pure]).max() < 40
    fields, weights = np.full((5, *alone.shape), -380.0), np.stack([1.0 * (mixed | pure)] * 5)
    fields[1], fields[4] = alone, -380 + model.period
    np.testing.assert_allclose(swapped_shares(fields, weights, model), [0.5, 0.5, 0, 0])

    fields, solved = reconcile_slices(
        fields, weights, model, lambda _, guide: search_field(echoes, model, guide=guide).field_hz
    )
    assert solved == [1]
    assert abs(fields[1] + 380)[mixed | pure].max() < 40
