"""From a caller's own tensors, at any scale, to a problem or a fit. The graph is kept."""

from typing import Any

import torch
from torch import Tensor

from admm_t2star.calibration.coils import covariance, noise_variance, outer_samples
from admm_t2star.calibration.region import LARGEST
from admm_t2star.calibration.scale import coarse_magnitude, signal_median
from admm_t2star.calibration.sensitivities import sensitivities
from admm_t2star.data.limits import too_late
from admm_t2star.errors import InputError
from admm_t2star.kernels.modes import without_autocast
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.fourier import grid_radius, resize_centred
from admm_t2star.solvers.batches import collate
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import fit_echoes
from admm_t2star.solvers.signals.model import SignalModel


def problem_from_tensors(kspace: Any, echo_times: Any, maps: Any, mask: Any, noise: Any) -> Any:
    """`Problem.from_tensors`, which explains the arguments."""
    kspace = _complex(kspace, "k-space", "([batch,] echo, coil, ky, kz)", 5)
    batch, echoes, coils, *matrix = kspace.shape
    times = _echo_times(echo_times, echoes, kspace)
    mask = _mask(kspace.ne(0).any(2) if mask is None else mask, kspace)
    if maps is not None:
        maps = _complex(maps, "maps", "([batch,] coil, y, z)", 4).to(kspace)
        maps = _expanded(maps, "maps", "([batch,] coil, y, z)", (batch, coils, *matrix), exact=3)
    if noise is not None:
        noise = _expanded(torch.as_tensor(noise).to(times), "noise", "(batch,)", (batch,))
        if not ((noise >= 0) & noise.isfinite()).all():
            raise InputError(f"the noise is {noise.tolist()}; give its standard deviation")
    with without_autocast(kspace):
        slices = [
            _slice(kspace[n], times, mask[n], *(x if x is None else x[n] for x in (maps, noise)))
            for n in range(batch)
        ]
    return collate(slices)


def fit_signal(
    echoes: Any, echo_times: Any, signal: SignalModel | None = None, *, noise: float = 0.0
) -> Solution:
    """Fits a signal model to each voxel of echo images, with no prior. It is differentiable.

    Args:
        echoes: `([batch,] echo, y, z)` at any scale: complex, or magnitudes.
        echo_times: `(echo,)` seconds, ascending.
        signal: By default `MonoExponential()`.
        noise: The standard deviation of the complex noise, in the units of `echoes`. A model of
            magnitudes leaves out the late echoes that are below twice this.

    Returns:
        Maps `(batch, y, z)`, with S0 in the units of `echoes`.
    """
    echoes = torch.as_tensor(echoes)
    echoes = _complex(echoes + 0j, "echoes", "([batch,] echo, y, z)", 4)
    times = _echo_times(echo_times, echoes.shape[1], echoes)
    if not echoes[:, 0].flatten(1).any(1).all():
        raise InputError("the first echo is zero everywhere in a slice; leave that slice out")
    scale = torch.stack([signal_median(first.abs()) for first in echoes[:, 0]]).view(-1, 1, 1)
    with without_autocast(echoes):
        solution = fit_echoes(echoes / scale[:, None], times, noise / scale.flatten(), signal)
    return solution.scaled(scale)


def _slice(
    kspace: Tensor, times: Tensor, mask: Tensor, maps: Tensor | None, noise: Tensor | None
) -> Problem:
    """Calibrates `(echo, coil, ky, kz)` as the pipeline does, but keeps all coils."""
    matrix, acquired = (kspace.shape[2], kspace.shape[3]), mask > mask.max() / 2
    measured = kspace * acquired[:, None]
    centre = resize_centred(measured, (min(matrix[0], LARGEST), min(matrix[1], LARGEST)))
    if not (centre[0].any() and acquired.flatten(1).any(1).all()):
        raise InputError(
            "an echo has no samples, or the centre of k-space is empty; give k-space that is "
            "centred at N//2, and check the mask"
        )
    scale = signal_median(coarse_magnitude(centre[0], matrix)).to(times)
    if noise is None:
        outer = outer_samples(grid_radius(matrix).to(times), acquired)
        variance = noise_variance(covariance(measured.transpose(0, 1)[:, outer]))
        noise = variance.clamp(min=1e-300).sqrt().to(times)  # the root has no gradient at zero
    noise, cut = noise / scale, LOW_SINGULAR_VALUE_CUT
    maps, factor, sets = sensitivities(maps, centre / scale, acquired, matrix, noise.item(), cut)
    units = scale * factor if sets is None else scale.view(1, 1)
    samples, encoding = kspace * mask[:, None] / scale, CartesianSense(maps[None], mask[None])
    return Problem(samples[None], encoding, times, noise[None], sets, units[None])


def _complex(values: Any, name: str, axes: str, dimensions: int) -> Tensor:
    """Checks that the values are complex and finite, and adds a batch axis if there is none."""
    values = torch.as_tensor(values)
    if not values.is_complex() or values.ndim not in (dimensions - 1, dimensions):
        raise InputError(f"got {name} as {values.dtype} {tuple(values.shape)}; give complex {axes}")
    if not (values.isfinite().all() and values.any()):
        raise InputError(f"got {name} with only zeros, or values that are not finite; check them")
    return values if values.ndim == dimensions else values[None]


def _expanded(
    values: Tensor, name: str, axes: str, shape: tuple[int, ...], exact: int = 0
) -> Tensor:
    """Broadcasts the values to `shape`, whose last `exact` axes they must have in full."""
    pairs = list(enumerate(zip(values.shape[::-1], shape[::-1], strict=False)))
    fits = all(have == want or (have == 1 and axis >= exact) for axis, (have, want) in pairs)
    if not (fits and exact <= values.ndim <= len(shape)):
        raise InputError(f"got {name} of shape {tuple(values.shape)}; give {axes} = {shape}")
    return values.expand(shape)


def _mask(mask: Any, kspace: Tensor) -> Tensor:
    mask, shape = torch.as_tensor(mask, device=kspace.device), kspace[:, :, 0].shape
    # The margin lets finite differences step over the bounds.
    if mask.is_complex() or not ((mask > -1e-3) & (mask < 1 + 1e-3)).all():
        raise InputError("the mask is complex or has values beyond 0 to 1; give bools or fractions")
    mask = mask.to(kspace.real) if mask.is_floating_point() else mask.bool()
    return _expanded(mask, "a mask", "([[batch,] echo,] ky, kz)", tuple(shape))


def _echo_times(echo_times: Any, echoes: int, like: Tensor) -> Tensor:
    times = torch.as_tensor(echo_times, dtype=like.real.dtype, device=like.device)
    if times.shape != (echoes,) or echoes < 2:
        raise InputError(
            f"the data have {echoes} echo(es), but the echo times are {tuple(times.shape)}; give "
            "at least two echoes and one time for each, and check the order of the axes"
        )
    if not (times[0] > 0 and (times.diff() > 0).all()):
        raise InputError(f"the echo times are {times.tolist()}; give seconds, in ascending order")
    if fault := too_late(times[-1].item(), echoes):
        raise InputError(f"the echo times {fault}")
    return times
