import pytest
import torch

from admm_t2star import EqualisedWeighting
from tests.support import disc_problem, random_complex


def test_equalising_keeps_the_solution():
    problem, _, _ = disc_problem(noise=0)
    images = random_complex(1, 3, 13, 12)
    consistent = type(problem)(
        problem.encoding.forward(images), problem.encoding, problem.echo_times, problem.noise
    )
    data = EqualisedWeighting()(consistent)
    torch.testing.assert_close(data.encoding.normal(images), data.zero_filled)


@pytest.mark.parametrize("rate", [0.2, 0.9])
def test_the_size_of_a_random_error_is_measured_at_any_rate(rate):
    data = EqualisedWeighting()(disc_problem((40, 40), rate=rate)[0])
    error = random_complex(1, 3, 40, 40)
    error *= 0.07 / error.abs().square().mean().sqrt()
    assert data.error_size(data.encoding.normal(error)).item() == pytest.approx(0.07, rel=0.05)
