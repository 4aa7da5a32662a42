import numpy as np
import pytest
import torch

from admm_t2star.operators.subspace import Subspace


def operands(echoes, shape, dtype):
    phase, images = torch.randn(2, 2, echoes, *shape, dtype=dtype)
    gains = torch.randn(2, 8, *shape, dtype=phase.real.dtype)
    return phase, torch.randn(4, echoes).to(gains), images, gains, gains[:, :1].exp()


@pytest.mark.parametrize(("echoes", "shape"), [(2, (1, 3)), (6, (32, 16)), (15, (37, 29))])
@pytest.mark.parametrize("uniform", [False, True])
def test_matches_the_sums_written_out(every_kernel, echoes, shape, uniform):
    phase, basis, images, gains, kept = operands(echoes, shape, torch.complex64)
    components = np.einsum("ke,beyz->bkyz", basis, images.numpy() * phase.numpy().conj())
    channels = np.concatenate([components.real, components.imag], 1) / echoes**0.5
    if uniform:
        gains, kept = gains[..., :1, :1], kept[..., :1, :1]
    scaled = channels * gains.numpy()
    back = np.einsum("ke,bkyz->beyz", basis, scaled[:, :4] + 1j * scaled[:, 4:]) * echoes**0.5
    expected = back * phase.numpy() + (kept * images).numpy()

    subspace = Subspace(phase, basis)
    for found, truth in [
        (subspace.project(images), channels),
        (subspace.expand(torch.tensor(scaled), images, kept), expected),
        (subspace.scaling(gains, kept)(images), expected),
    ]:
        assert np.abs(found.numpy() - truth).max() < 2e-6 * np.abs(truth).max()


def test_gradients_reach_every_operand_in_single_precision_too():
    def result(phase, basis, images, gains, kept):
        subspace = Subspace(phase, basis)
        scaled = subspace.scaling(gains, kept)(images)
        return subspace.expand(subspace.project(scaled), images, kept)

    exact = [x.requires_grad_() for x in operands(3, (2, 3), torch.complex128)]
    assert torch.autograd.gradcheck(result, exact, fast_mode=True)
    for index in range(5):
        single = operands(3, (2, 3), torch.complex64)
        single[index].requires_grad_()
        assert result(*single).requires_grad
