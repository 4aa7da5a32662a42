"""The echoes of a CPMG train by extended phase graphs (Hennig, J Magn Reson 78:397, 1988).

A refocusing pulse of less than 180° stores some magnetisation along z, and later pulses bring it
back as stimulated echoes. The pulse is described by its efficiency, sin²(angle / 2). The echoes are
polynomials in that, so they keep a slope at 180°, where their slope by the angle is zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from admm_t2star.solvers.signals.log_linear import RATES

# Degrees. Weaker pulses store so much along z that the echoes follow T1 more than T2.
LEAST_ANGLE = 60.0
# The table's nodes. Its rates are evenly spaced below `_KNEE`, and evenly in the logarithm above.
_RATE_NODES, _ANGLE_NODES, _KNEE = 176, 81, 0.25
_RATE_STEP = math.log1p(RATES[1] / _KNEE) / (_RATE_NODES - 1)


def efficiency_of(degrees: Tensor) -> Tensor:
    """The share of the transverse magnetisation that a pulse of this angle refocuses."""
    return (degrees.deg2rad() / 2).sin().square()


def angle_of(efficiency: Tensor) -> Tensor:
    """The angle in degrees of a pulse of this efficiency, with a finite gradient at 180°."""
    return 2 * torch.atan2(efficiency.sqrt(), (1 - efficiency).clamp(min=1e-20).sqrt()).rad2deg()


def cpmg_echoes(count: int, transverse: Tensor, longitudinal: float, efficiency: Tensor) -> Tensor:
    """The first echoes `(count, ...)` for an S0 of 1. Those of a short T2 can be negative.

    Args:
        count: How many echoes.
        transverse: exp(−spacing / T2).
        longitudinal: exp(−spacing / T1).
        efficiency: That of the refocusing pulses. It is broadcast with `transverse`.
    """
    transverse, efficiency = torch.broadcast_tensors(transverse, efficiency)
    half_decay, zero = transverse.sqrt(), torch.zeros_like(transverse)[None]
    # The states F+, F− and Z·sin(angle) just before a pulse, for the orders 1, 3, 5 and so on.
    dephasing, rephasing, stored = half_decay[None], zero, zero
    echoes = []
    for pulse in range(count):
        difference = rephasing - dephasing
        exchange = efficiency * difference + stored
        stored = 2 * efficiency * (1 - efficiency) * difference + (1 - 2 * efficiency) * stored
        dephasing, rephasing = dephasing + exchange, rephasing - exchange
        echoes.append(half_decay * rephasing[0])
        # Until the next pulse F moves up by two orders. Orders too high to return are left out.
        orders = count - pulse - 1
        dephasing = transverse * torch.cat([rephasing[:1], dephasing])[:orders]
        rephasing = transverse * torch.cat([rephasing[1:], zero, zero])[:orders]
        stored = longitudinal * torch.cat([stored, zero])[:orders]
    return torch.stack(echoes)


@dataclass(frozen=True)
class EchoTable:
    """The echoes of one train on a grid of R2 and angles, with their slopes.

    Interpolating it is within 0.1% of S0 of the phase graph, at a small part of its cost.

    Attributes:
        values: `(3, echo, angle, rate)`: the echoes for an S0 of 1, then their slopes by the rate
            and by the efficiency. The rate is R2 times the mean echo time.
        rates: `(rate,)`, ascending.
        efficiencies: `(angle,)`, ascending.
    """

    values: Tensor
    rates: Tensor
    efficiencies: Tensor

    def echoes(self, rate: Tensor, efficiency: Tensor) -> Tensor:
        """The echoes `(batch, echo, y, z)`, for maps `(batch, 1, y, z)` within the grid."""
        return self._interpolated(self.values[0], rate, efficiency)

    def echoes_and_slopes(self, rate: Tensor, efficiency: Tensor) -> tuple[Tensor, ...]:
        """The echoes, their slope by the rate, and their slope by the efficiency."""
        return self._interpolated(self.values.flatten(0, 1), rate, efficiency).chunk(3, 1)

    def _interpolated(self, planes: Tensor, rate: Tensor, efficiency: Tensor) -> Tensor:
        places = [_place(rate[:, 0], self.rates), _place(efficiency[:, 0], self.efficiencies)]
        planes = planes.expand(len(rate), -1, -1, -1)
        return functional.grid_sample(planes, torch.stack(places, -1), align_corners=True)


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # a later call may need gradients
def echo_table(
    numbers: Sequence[int],
    spacing: float,
    mean_time: float,
    t1: float,
    device: torch.device,
    dtype: torch.dtype,
) -> EchoTable:
    """The table of the echoes with these `numbers`, counted from 1. All times are in seconds."""
    rates = _KNEE * (_RATE_STEP * torch.arange(_RATE_NODES, dtype=torch.float64)).expm1()
    efficiencies = efficiency_of(torch.linspace(LEAST_ANGLE, 180, _ANGLE_NODES, dtype=rates.dtype))
    transverse, longitudinal = (-rates * spacing / mean_time).exp(), math.exp(-spacing / t1)
    echoes = cpmg_echoes(numbers[-1], transverse, longitudinal, efficiencies[:, None])
    echoes = echoes[[number - 1 for number in numbers]]
    slopes = torch.gradient(echoes, spacing=[rates, efficiencies], dim=[2, 1], edge_order=2)
    # Numbers too small for single precision would slow all arithmetic down.
    values = functional.hardshrink(torch.stack([echoes, *slopes]), 1e-12)
    return EchoTable(*(x.to(device, dtype) for x in (values, rates, efficiencies)))


def _place(values: Tensor, nodes: Tensor) -> Tensor:
    """Where the values lie among the nodes, from −1 at the first to 1 at the last."""
    below = torch.bucketize(values.detach().contiguous(), nodes[1:-1])
    index = below + (values - nodes[below]) / nodes.diff()[below]
    # At the very edge, `grid_sample` would give the slope towards the zeros beyond the table.
    return (2 * index / (len(nodes) - 1) - 1) * (1 - 4 * torch.finfo(index.dtype).eps)
