"""One slice of echo images to maps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from admm_t2star.fitting.floor_model import Decays, NoiseFloor
from admm_t2star.fitting.interval import half_width
from admm_t2star.fitting.neighbourhood import local_mean, smoothed
from admm_t2star.fitting.sweeps import TOLERANCE, regularise
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.operators.wavelets import LEVELS
from admm_t2star.solvers.field_map import field_map
from admm_t2star.solvers.problem import Solution
from admm_t2star.solvers.signals.log_linear import log_signal

# Cropping at a multiple of this leaves every wavelet where it is in the whole slice.
_GRID = 2**LEVELS
_MARGIN = 6
# Set so that, at the default weights, the prior moves no voxel by much more than its noise.
_RESTRAINT, _MOST_WEIGHT = 0.015, 1e3
# No interval is wider than a decay of this many factors of e between the first two echoes.
_WIDEST = 4.0


@torch.no_grad()
def fit_slice(
    magnitudes: Tensor,
    phase: Tensor | None,
    echo_times: Tensor,
    noise: NoiseFloor,
    lambda2: float,
    lambda3: float,
    seed: int | None,
    model: Callable[..., Decays] = Decays,
) -> tuple[Solution, Tensor]:
    """The regularised fit of magnitudes `(1, echo, y, z)`, which are 0 where they were masked.

    Air is not iterated on. Its R2* is 0, with the widest interval. `seed` chooses the noise that
    the uncertainty is simulated with; with None there is no uncertainty.
    `model` makes the `Decays`. If it has several echo trains, `phase` is that of the first.

    Returns:
        The maps with the first train's S0 and echoes, and each train's S0 `(1, train, y, z)`.
    """
    measured = magnitudes[:, :1] > 0
    signal = stands_out(magnitudes[:, 0], noise)
    # Only a voxel with signal has a floor under it. Noise alone is fitted as a flat decay.
    last_echo = magnitudes[:, int(echo_times.argmax())]
    floor = local_floor(last_echo, measured[:, 0], noise.power)[:, None] * signal[:, None]
    decays = model(magnitudes, echo_times, noise.variance, floor, measured.to(magnitudes.dtype))
    first = decays.first_train
    level = magnitudes[:, first].mean(1).clamp(min=SIGNAL_FLOOR).log()
    maps = torch.stack([level, torch.zeros_like(level)], 1)
    widest = _WIDEST / float(echo_times[1] - echo_times[0])
    uncertainty = torch.full_like(level, widest)

    if signal.any():
        box = (..., _span(signal[0].any(1)), _span(signal[0].any(0)))
        part = model(magnitudes[box], echo_times, noise.variance, floor[box], decays.weight[box])
        plain = part.voxelwise_fit()
        solve = partial(_from_filled_start, lambda2=lambda2, lambda3=lambda3, signal=signal[box])
        found = solve(part, plain)
        # Small voids, such as the core of a bleed, keep the values that the prior gave them.
        near = smoothed(signal[box].to(magnitudes.dtype), 1.0)[:, None] > 0.2
        maps[box] = torch.where(near | signal[box], found, maps[box])
        if seed is not None:
            rough = partial(solve, tolerance=4 * TOLERANCE)
            width = half_width(part, plain, found, signal[box], rough, seed)
            uncertainty[box] = torch.where(signal[box], width.clamp(max=widest), widest)

    train = magnitudes[:, first]
    echoes = train + 0j if phase is None else torch.polar(train, phase)
    fit_residual = (decays.predict(maps)[1] - magnitudes).square().sum(1)
    solution = Solution(
        r2star=maps[:, 1] / echo_times.mean(),
        s0=log_signal(maps * maps.new_tensor([1, 0]).view(2, 1, 1), echo_times[:1])[:, 0].exp(),
        field_hz=torch.zeros_like(level) if phase is None else field_map(echoes, echo_times[first]),
        residual=(fit_residual / (magnitudes.square().sum(1) + SIGNAL_FLOOR**2)).sqrt(),
        echoes=echoes,
        uncertainty=None if seed is None else uncertainty,
    )
    return solution, solution.s0[:, None] * (decays.levels(maps) - maps[:, :1]).clamp(max=20).exp()


def stands_out(first_echo: Tensor, noise: NoiseFloor) -> Tensor:
    """Voxels clearly above the floor, or somewhat above it together with their neighbours."""
    floor = max(noise.power, 2 * noise.variance)
    excess = (first_echo.square() - floor) / (2 * noise.variance * floor) ** 0.5
    return (excess > 12) | ((excess > 1) & (smoothed(excess.clamp(max=12), 1.0) > 2))


def local_floor(last_echo: Tensor, measured: Tensor, power: float) -> Tensor:
    """The floor in each voxel. Noise varies, so it is lowered where the last echo is darker."""
    last = local_mean(last_echo.square(), measured, 2.0)
    return (last * (1 + 0.4 * last / (power + SIGNAL_FLOOR**2))).clamp(max=power)


def _span(occupied: Tensor) -> slice:
    """The range of an axis that holds signal, with a margin."""
    first, last = occupied.nonzero()[[0, -1], 0].tolist()
    return slice(max(first - _MARGIN, 0) // _GRID * _GRID, last + 1 + _MARGIN)


def _from_filled_start(
    decays: Decays,
    plain: Tensor,
    *,
    lambda2: float,
    lambda3: float,
    signal: Tensor,
    tolerance: float = TOLERANCE,
) -> Tensor:
    """Regularises from a start with air and masked voxels filled in, saving hundreds of sweeps."""
    where = signal[:, None]
    filled = local_mean(plain, where, 2.0)
    mean_echo = decays.magnitudes[:, decays.first_train].mean(1)
    air = local_mean(mean_echo, ~signal, 2.0).clamp(min=SIGNAL_FLOOR).log()
    filled[:, 0] = torch.where(decays.weight[:, 0] > 0, air + filled[:, 1], filled[:, 0])
    start = torch.where(where, plain, filled)
    return regularise(_restrained(decays, plain, signal), start, lambda2, lambda3, tolerance)


def _restrained(decays: Decays, plain: Tensor, signal: Tensor) -> Decays:
    """`decays` with more weight on voxels that the prior would move by more than their noise.

    A dark or quickly decaying voxel has so flat a residual that it would take its neighbours' R2*.
    """
    # Each voxel's own deviation would favour those whose noise happens to steepen the decay.
    deviation = local_mean(decays.deviation(plain).log(), signal, 0.7).exp()
    weight = (_RESTRAINT * deviation / decays.variance**0.5).clamp(1, _MOST_WEIGHT)
    return replace(decays, weight=torch.where(signal[:, None], weight[:, None], decays.weight))
