"""The regularised fit, solved one wavelet at a time.

A primal-dual step on the whole frame must be short, because its eight wavelets would each make the
same correction. Visiting them in turn, and moving the maps after each, costs about as much and
settles tissue in a few sweeps. The fixed point is the same.
"""

import torch
from torch import Tensor

from admm_t2star.fitting.floor_model import Decays
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.operators.wavelets import ORDERS, WaveletFrame

# Of the mean change of R2* × mean TE in a sweep; tissue is then within about 0.1% of its limit.
TOLERANCE = 3e-4
_MOST_SWEEPS = 100


def regularise(
    decays: Decays, start: Tensor, lambda2: float, lambda3: float, tolerance: float = TOLERANCE
) -> Tensor:
    """The decay maps that minimise the residual of `decays` + λ2‖ΦH0‖₁ + λ3‖ΦR2*‖₁."""
    # Wavelets of neighbouring orders are alike, so they are not visited in a row.
    wavelets = [WaveletFrame(start, (order,)) for order in (*ORDERS[::2], *ORDERS[1::2])]
    limit = start.new_tensor([lambda2, lambda3]).view(2, 1, 1) / len(ORDERS) ** 0.5
    # The dual variables are as large as the weights, so a step in proportion converges soonest.
    step = min(max(4 * (lambda2 + lambda3), 0.015), 0.5)
    pull = 3 * step  # at twice the step, voxels without data swing and never settle
    tissue = decays.magnitudes[:, 0].square().clamp(max=1)
    tissue = tissue / (tissue.sum() + SIGNAL_FLOOR)

    maps, force = start, torch.zeros_like(start)
    duals: list[tuple[list[Tensor] | None, Tensor | float]] = [(None, 0.0)] * len(wavelets)
    for _ in range(_MOST_SWEEPS):
        prox, before = decays.linearised(maps).prox(pull), maps
        for index, wavelet in enumerate(wavelets):
            details, old_image = duals[index]
            _, image = duals[index] = wavelet.ascend(details, step * maps, limit, reuse=True)
            change = image - old_image
            force += change
            maps = prox(maps.add(change.add_(force), alpha=-1 / pull))
        if ((maps - before)[:, 1].abs() * tissue).sum() < tolerance:
            break
    return maps
