import numpy as np
import pytest
import torch

from admm_t2star import InputError, LearnedMask
from tests.support import assert_slopes_are_exact, disc_problem, small_model


def test_draws_follow_the_density_and_keep_the_rate_and_the_centre():
    sampler = LearnedMask(0.3, calibration=4, nodes=3)
    sampler.value.data[0] = 2
    chances, draws = sampler.probabilities((16, 12)).detach().numpy(), sampler.draw(2000, (16, 12))
    assert chances.mean() == pytest.approx(0.3, rel=0.01) and chances[0, 0] > 5 * chances[-1, 0]
    np.testing.assert_allclose(draws.mean(0), chances, atol=0.04)
    assert draws[:, 6:10, 4:8].all()


def test_the_gradient_reaches_the_density():
    sampler, model = LearnedMask(0.4, calibration=4, nodes=3).double(), small_model("version1")
    problem, s0, _ = disc_problem(rate=1)
    sampler.value.data.normal_(std=0.3)

    def loss():
        torch.manual_seed(1)  # the same draw each time
        return model(sampler(problem)).r2star[0][s0 > 0].mean()

    assert_slopes_are_exact(loss, {"density": sampler.value})
    assert sampler.eval()(problem).encoding.mask.dtype == torch.bool


def test_an_undersampled_scan_and_too_large_a_centre_are_refused():
    with pytest.raises(InputError, match="fully sampled"):
        LearnedMask(0.4, calibration=4)(disc_problem()[0])
    with pytest.raises(InputError, match="calibration block"):
        LearnedMask(0.1, calibration=8)(disc_problem(rate=1)[0])
