"""A steady drift of the field, from how far it shifts the late echoes against the early ones.

Where k-space is acquired row by row, a drift is a phase ramp across it that grows with the echo
time. `field_step` sees little of that, since in smooth anatomy a shift passes for a change of
decay. Edges in the magnitudes show it at once.
"""

import torch
from torch import Tensor, nn

from admm_t2star.fitting.neighbourhood import smoothed
from admm_t2star.mending.field_step import Shots

# In voxels, the span of the local mean that edges are measured against.
_WIDTH = 1.5
# The least correlation of the shots' order with their place in k-space.
_IN_ROWS = 0.7
# The image is cut into this many parts along each axis.
_PARTS = 4
_TINY = 1e-9


def drift_change(data: Shots, echoes: Tensor) -> tuple[float, float]:
    """The Hz over the whole scan by which the field still drifts in `(slice, echo, y, z)` images.

    The second figure is the standard deviation of that among parts of the image. A drift shifts
    them all alike, and anatomy does not. Both are 0 unless the shots advance along one axis.
    """
    acquired = data.shots >= 0
    places = acquired.nonzero()[:, 1:].T / data.echo_times.new_tensor(acquired.shape[1:])[:, None]
    covariance = torch.cat([data.shots[acquired][None] / data.count, places]).cov()
    correlations = covariance[0, 1:] / (covariance[0, 0] * covariance.diagonal()[1:] + _TINY).sqrt()
    if not correlations.abs().max() > _IN_ROWS:
        return 0.0, 0.0
    axis = int(correlations.abs().argmax())
    speed, spread = _speed(echoes.abs() if axis else echoes.abs().mT, data.echo_times)
    pace = covariance[0, 1 + axis] / covariance[0, 0]
    return float(-speed * pace), float(spread * pace.abs())


def _speed(magnitudes: Tensor, echo_times: Tensor) -> tuple[Tensor, Tensor]:
    """Voxels per second of echo time at which edges move along the last axis, and its spread."""
    level = smoothed(magnitudes, _WIDTH)
    edges, energy = magnitudes / (level + 1e-3 * level.mean(1, keepdim=True).mean()) - 1, level**2
    # Tissue counts alike however bright it is, but air and faded echoes count for little.
    weights = energy / (energy + 0.3 * energy[:, :1].mean())
    weights = weights * (level / (level[:, :1] + _TINY)).clamp(max=1) + _TINY

    def over_echoes(values: Tensor) -> Tensor:
        return (weights * values).sum(1, keepdim=True) / weights.sum(1, keepdim=True)

    times, mean = echo_times.view(-1, 1, 1), over_echoes(edges)
    frequencies = torch.fft.fftfreq(edges.shape[-1]).to(edges)
    slope = torch.fft.ifft(torch.fft.fft(mean) * 2j * torch.pi * frequencies).real
    expected, residual = (over_echoes(times) - times) * slope, edges - mean
    # Where the contrast itself changes with the echo time, an edge says little about a shift.
    scatter = smoothed(over_echoes(residual**2), _WIDTH)
    trust = weights / (scatter + 0.3 * scatter.median() + _TINY)
    along, total = (
        nn.functional.adaptive_avg_pool2d((trust * expected * x).sum(1), _PARTS) + _TINY**2
        for x in (residual, expected)
    )
    speed = along.sum() / total.sum()
    return speed, ((total * (along / total - speed) ** 2).sum() / total.sum()).sqrt()
