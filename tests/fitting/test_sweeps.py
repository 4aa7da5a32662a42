import torch

from admm_t2star.algorithms.prox import Budget, regularised_maps
from admm_t2star.fitting.floor_model import Decays
from admm_t2star.fitting.sweeps import regularise
from admm_t2star.operators.wavelets import WaveletFrame

TIMES = torch.tensor([0.004, 0.011, 0.02, 0.03])


def decays(floor, dtype=torch.float32):
    rate = 30 + 40 * (torch.arange(20) > 8) + torch.zeros(18, 1)
    signal = torch.exp(-TIMES.view(1, -1, 1, 1) * rate)
    sizes = ((signal.square() + floor).sqrt() + 0.02 * torch.randn_like(signal)).to(dtype)
    ones = torch.ones_like(sizes[:, :1])
    return Decays(sizes, TIMES.to(dtype), 0.02**2, floor * ones, ones + torch.rand_like(ones))


def test_the_linearised_misfit_has_the_slope_of_the_true_one():
    data = decays(0.05, torch.float64)
    maps = data.voxelwise_fit() + 0.1
    step = 1e-6 * torch.randn_like(maps)
    up, down = (
        (data.weight * (data.predict(maps + sign * step)[1] - data.magnitudes) ** 2).sum(1)
        for sign in (1, -1)
    )
    slope = 1e6 * (maps - data.linearised(maps).prox(1e6)(maps))
    expected = (up - down) / 2
    assert ((slope * step).sum(1) - expected).norm() < 0.01 * expected.norm()


def test_sweeps_end_where_steps_on_the_whole_frame_do():
    data = decays(0.01)
    start = expected = data.voxelwise_fit()
    weights, frame, dual = torch.tensor([4e-3, 8e-3]).view(2, 1, 1), WaveletFrame(start), None
    for _ in range(6):
        misfit = data.linearised(expected)
        expected, dual = regularised_maps(misfit, weights, frame, Budget(30), expected, dual, 0.1)
    found = regularise(data, start, 4e-3, 8e-3)
    assert (found - expected).norm() < 0.05 * (start - expected).norm()
