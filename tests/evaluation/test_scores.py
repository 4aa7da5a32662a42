import numpy as np
import pytest

from admm_t2star.evaluation import scores


def test_measures_of_normal_errors_have_their_closed_forms():
    rng = np.random.default_rng(0)
    deviation = rng.permutation(np.repeat([0.5, 1.0, 2.0], [50_000, 40_000, 10_000]))
    truth = np.full(deviation.shape, 50.0)
    noisy, reach = rng.normal(truth, deviation), 1.645 * deviation
    assert scores.coverage(noisy, truth, reach) == pytest.approx(0.9, abs=0.005)
    assert scores.error_contrast(noisy, truth, reach) == pytest.approx(4, rel=0.03)
    from_noise = scores.noise_error(noisy, reach)
    assert from_noise == pytest.approx(scores.relative_error(truth, noisy), rel=0.01)
    error = scores.relative_error(rng.normal(truth, 2 * deviation), noisy)
    assert scores.noise_share(error, from_noise) == pytest.approx(1 / 5, rel=0.03)
