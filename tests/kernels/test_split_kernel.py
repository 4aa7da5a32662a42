import pytest
import torch

from tests.support import split_step


@pytest.mark.parametrize("a", [0.05, 0.6, 1.2, 2.5, 40.0])
def test_single_precision_reaches_the_minimum_of_double(every_kernel, a):
    shape = (2, 3, 61, 93)  # more than one part, and no whole number of vectors
    sizes, dual, log_model = (3 * torch.randn(shape)).exp(), torch.randn(shape), torch.randn(shape)
    given = (sizes, dual, log_model, torch.tensor(1.0), torch.tensor(2 * a))
    found, exact = split_step(*given), split_step(*(x.double() for x in given))
    gap = (found - exact).abs() / (exact + 1e-2 * log_model.exp())
    assert gap.median() < 3e-7 and gap.max() < 1e-3
