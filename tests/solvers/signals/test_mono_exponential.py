import numpy as np
import pytest
import torch

from admm_t2star import MonoExponential, TruncatedFit
from tests.support import random_complex, scalar

SIGNAL = MonoExponential()


def test_the_fit_matches_weighted_polyfit():
    times, magnitudes = scalar([0.002, 0.005, 0.02, 0.03]), torch.rand(1, 4, 1, 1).double() + 0.1
    slope, intercept = np.polyfit(times, magnitudes.flatten().log(), 1, w=magnitudes.flatten())
    np.testing.assert_allclose(
        SIGNAL.fit(magnitudes, times)[0].flatten(), [intercept, -slope * times.mean()]
    )


def test_truncation_removes_the_bias_of_the_noise_floor():
    times = torch.linspace(0.003, 0.06, 12, dtype=torch.float64)
    magnitudes = (
        torch.exp(-150 * times[:, None, None]) + 0.03 * random_complex(1, 12, 40, 40)
    ).abs()

    def bias(kept):
        return float(SIGNAL.fit(magnitudes, times, kept)[0][:, 1].median() / times.mean() / 150 - 1)

    assert bias(None) < -0.15
    assert abs(bias(SIGNAL.above_floor(magnitudes, TruncatedFit.floor * 0.03))) < 0.06


def test_taking_out_the_floor_undoes_the_bias_of_a_rician_magnitude():
    noise = random_complex(200_000)
    noise *= 0.1 / noise.abs().square().mean().sqrt()
    measured = (0.3 + noise).abs().square().mean().sqrt()
    assert measured > 0.315
    assert SIGNAL.without_floor(measured, torch.tensor(0.1)).item() == pytest.approx(0.3, rel=0.01)
