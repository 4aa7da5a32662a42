from dataclasses import replace

import numpy as np
import pytest
import torch

from admm_t2star import InputError, ReconstructionWarning, Simulation, Weights, reconstruct
from admm_t2star.data.scan import Geometry
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.pipeline.recon.method import Settings
from admm_t2star.pipeline.recon.run import run_scan
from admm_t2star.simulation.coils import coil_maps
from tests.support import relative_error


@pytest.fixture(scope="module")
def baseline(small_slice):
    return reconstruct(small_slice.kspace(), small_slice.echo_times)


def test_one_call_gives_true_maps(small_slice, baseline):
    truth = small_slice.truth()
    assert baseline.r2star.shape == (64, 60) and not baseline.warnings
    assert relative_error(baseline.r2star, truth.r2star, truth.brain) < 0.08
    assert relative_error(baseline.s0, truth.s0, truth.brain) < 0.05
    assert np.median(np.abs(baseline.field_hz - truth.field_hz)[truth.brain]) < 0.5
    np.testing.assert_allclose((baseline.t2star * baseline.r2star)[truth.brain], 1, rtol=1e-5)


@pytest.mark.parametrize("factor", [2.0**-24, 2.0**20])
def test_the_scale_of_the_data_does_not_matter(small_slice, baseline, factor):
    """A power of two rounds no sample, so every voxel must agree."""
    scaled = reconstruct(torch.tensor(small_slice.kspace()) * factor, small_slice.echo_times)
    np.testing.assert_allclose(scaled.r2star, baseline.r2star, rtol=1e-6)
    np.testing.assert_allclose(scaled.s0, factor * baseline.s0, rtol=1e-6)


def test_rounding_of_the_samples_hardly_moves_the_maps(small_slice, baseline):
    """Eq. 18 is not convex, so rounding can tip a single voxel into its other minimum."""
    scaled = reconstruct(small_slice.kspace() * np.float32(1e6), small_slice.echo_times)
    brain = small_slice.truth().brain
    assert relative_error(scaled.r2star, baseline.r2star, brain) < 1e-3
    assert relative_error(scaled.s0, 1e6 * baseline.s0, brain) < 1e-3


def test_a_noiseless_full_scan_gives_the_truth_with_the_users_maps(small_slice):
    full = replace(small_slice, shape=(33, 47), rate=1, noise=0)
    truth, gain = full.truth(), np.linspace(100, 300, 47)
    maps = (gain * coil_maps(full.shape, full.coils, full.seed)).astype(np.complex64)
    found = reconstruct(full.kspace(), full.echo_times, maps=maps, keep_echoes=True)
    assert found.provenance["EstimationAlgorithm"] == "reference"
    np.testing.assert_allclose(found.r2star[truth.brain], truth.r2star[truth.brain], rtol=1e-3)
    np.testing.assert_allclose(gain * found.echoes, truth.echoes(full.echo_times), atol=1e-4)


def test_a_dict_changes_only_the_weights_it_names(small_slice, baseline):
    scan, shipped = (small_slice.kspace(), small_slice.echo_times), baseline.provenance["Weights"]
    changed = reconstruct(*scan, weights={"lam": 0.05}, device=torch.device("cpu"), maps=None)
    assert changed.provenance["Weights"] == pytest.approx(shipped | {"lam": 0.05})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": Weights(lam=0.05)}, "a dict"),
        ({"weights": {"lambda": 1}}, "no weight lambda"),
        ({"weights": 0.1}, "give a file"),
        ({"te": [0.01]}, "te is no option"),
        ({"echo_times": "4,9ms"}, "give seconds"),
    ],
)
def test_bad_arguments(small_slice, options, words):
    with pytest.raises(InputError, match=words):
        reconstruct(small_slice.kspace(), **{"echo_times": small_slice.echo_times, **options})


def test_an_exact_method_says_when_it_has_not_converged(small_slice):
    with pytest.warns(ReconstructionWarning, match="did not converge"):
        maps = reconstruct(
            small_slice.kspace(),
            small_slice.echo_times,
            method="joint",
            weights=Weights(lambda1=0.01),
            max_iterations=2,
        )
    assert maps.converged is False and len(maps.history["primal_residual"]) == 2
    assert maps.provenance["Weights"]["lambda1"] == 0.01


def test_prewhitening_tames_a_noisy_coil(small_slice):
    rng, kspace, truth = np.random.default_rng(0), small_slice.kspace(), small_slice.truth()

    def noise(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    kspace[:, 0] += 0.2 * noise(*kspace[:, 0].shape) * small_slice.sampling.mask
    measured = noise(8, 2000) * np.array([0.2] + [0.007] * 7)[:, None]
    errors = [
        relative_error(run_scan(scan, Settings()).maps.r2star, truth.r2star, truth.brain)
        for scan in (
            scan_from_array(kspace, small_slice.echo_times, noise=n) for n in (measured, None)
        )
    ]
    assert errors[0] < 0.7 * errors[1]


def test_a_separate_reference_scan_calibrates(small_slice):
    full, times, truth = (
        replace(small_slice, rate=1).kspace(),
        small_slice.echo_times,
        small_slice.truth(),
    )
    mask = np.zeros((6, 64, 60), bool)
    for echo in range(6):
        mask[echo, echo % 2 :: 2] = True
    scan = scan_from_array(full, times, mask=mask)
    with pytest.raises(InputError, match="calibration region"):
        run_scan(scan, Settings())
    maps = run_scan(replace(scan, reference=scan_from_array(5 * full[:1], None)), Settings()).maps
    assert relative_error(maps.r2star, truth.r2star, truth.brain) < 0.08


def test_a_volume_has_no_stripes_and_skips_empty_slices(small_volume):
    maps = reconstruct(small_volume.kspace(), small_volume.echo_times)
    truth = small_volume.truth()
    assert maps.provenance["EmptySlices"] == [0] and not maps.support[0].any()
    assert relative_error(maps.r2star, truth.r2star, truth.brain) < 0.15
    ratios = [
        np.median(maps.s0[i][truth.brain[i]] / truth.s0[i][truth.brain[i]]) for i in range(2, 9)
    ]
    np.testing.assert_allclose(ratios, 1, atol=0.03)


@pytest.mark.slow
def test_the_phase_is_continuous_across_slices(small_slice):
    # One slice repeated under a phase ramp: whatever ESPIRiT picks must not jump between copies.
    one = small_slice.kspace()
    volume = np.zeros((*one.shape[:2], 4, *one.shape[2:]), np.complex64)
    volume[:, :, 3] = one
    maps = reconstruct(volume, small_slice.echo_times, keep_echoes=True)
    brain = small_slice.truth().brain
    assert np.abs(np.angle(maps.echoes[0, 1:] * maps.echoes[0, :-1].conj()))[:, brain].max() < 0.01


def test_interpolation_and_cropping_keep_positions():
    full = Simulation(shape=(32, 30), rate=1, coils=2)
    scan = scan_from_array(full.kspace(), full.echo_times)
    settings = Settings(keep_echoes=True)
    plain = run_scan(replace(scan, geometry=Geometry()), settings).maps
    finer = run_scan(replace(scan, geometry=Geometry((64, 60), (56, 60))), settings).maps
    np.testing.assert_allclose(finer.r2star[0, ::2, ::2], plain.r2star[0, 2:-2], rtol=1e-5)
    np.testing.assert_allclose(finer.echoes[:, 0, ::2, ::2], plain.echoes[:, 0, 2:-2], atol=1e-5)
