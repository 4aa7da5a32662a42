"""The interval must widen where S0 hides a contrast of R2* from the prior."""

import warnings

import numpy as np
import pytest

from admm_t2star import ReconstructionWarning, Simulation, load_model, reconstruct


def maps_of(scan, **settings):
    model = load_model()
    vars(model.uncertainty).update(settings)
    with warnings.catch_warnings(action="ignore", category=ReconstructionWarning):
        return reconstruct(scan.kspace(), scan.echo_times, weights=model)


def test_the_interval_holds_in_a_small_head_whose_csf_is_smoothed_away():
    scan = Simulation(shape=(96, 96), calibration=16, seed=2)
    truth, maps, without = scan.truth(), maps_of(scan), maps_of(scan, contrast_margin=0)
    error = abs(maps.r2star - truth.r2star)[truth.brain]
    assert np.mean(error <= without.uncertainty[truth.brain]) < 0.75
    assert np.mean(error <= maps.uncertainty[truth.brain]) >= 0.8
    np.testing.assert_array_equal(maps.r2star, without.r2star)


@pytest.mark.parametrize(
    "scan",
    [
        Simulation(shape=(96, 96), calibration=16, seed=0),
        Simulation(shape=(48, 48), coils=4, rate=0.3, calibration=16, seed=2),
    ],
    ids=["the echoes show each edge", "the coils unfold it"],
)
def test_it_hardly_widens_otherwise(scan):
    brain = scan.truth().brain
    ratio = maps_of(scan).uncertainty[brain] / maps_of(scan, contrast_margin=0).uncertainty[brain]
    assert ratio.min() >= 1 and np.median(ratio) < 1.05
