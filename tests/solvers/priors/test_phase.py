import pytest
import torch

from admm_t2star.solvers.field_map import field_map
from admm_t2star.solvers.priors.released import pooled_phase
from tests.support import scalar


@pytest.mark.parametrize(
    "times", [(4, 9), (4, 9, 15), (2, 3.1, 9, 10.5, 22), range(3, 48, 3)], ids=str
)
def test_field_map_and_pooled_phase_for_any_spacing(times):
    times = scalar(list(times)) / 1000
    y = torch.arange(48, dtype=torch.float64)[:, None].expand(48, 8)
    hertz = 80 * torch.sin(2 * torch.pi * y / 48)
    phase = torch.exp(1j * (0.7 + 2 * torch.pi * hertz * times[:, None, None]))[None]
    echoes = phase * torch.exp(-20 * times[:, None, None])
    torch.testing.assert_close(field_map(echoes, times)[0], hertz, atol=1e-3, rtol=0)
    assert (pooled_phase(echoes, times, *scalar([0.7, 0.7, 1])) - phase).abs().max() < 0.1


def test_pooled_phase_does_not_amplify_rounding_in_air():
    generator = torch.Generator().manual_seed(0)
    air, nudge = torch.randn(2, 1, 6, 64, 64, dtype=torch.complex128, generator=generator) / 100
    settings = (torch.arange(1, 7).double() / 200, *scalar([1, 2, 1]))
    change = pooled_phase(air + 1e-4 * nudge, *settings) - pooled_phase(air, *settings)
    assert change.abs().max() < 1e-4


def test_pooled_phase_follows_bipolar_offsets():
    phase = torch.exp(0.8j * (-1) ** torch.arange(6).double())[None, :, None, None].expand(
        1, 6, 8, 8
    )
    times = torch.arange(1, 7).double() / 200
    assert (pooled_phase(phase, times, *scalar([2, 2, 1])) - phase).abs().max() < 1e-3
