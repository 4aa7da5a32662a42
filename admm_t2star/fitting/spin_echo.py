"""T2 from images of spin echoes: a fit of each voxel with the noise floor in the model."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.fitting.fit import local_floor, stands_out
from admm_t2star.fitting.floor_model import NoiseFloor
from admm_t2star.fitting.interval import LAG
from admm_t2star.fitting.neighbourhood import local_mean, smoothed
from admm_t2star.fitting.noise_floor import MOST_COILS, floor_in_air, variance_in_space
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.solvers.batches import collate
from admm_t2star.solvers.noise_propagation import NINETY_PERCENT
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.reference import solve_reference
from admm_t2star.solvers.signals.spin_echo import SpinEcho

_UNKNOWNS, _RIDGE = 3, 1e-10
# No interval is wider than a decay of this many factors of e by the first echo.
_WIDEST = 4.0
# The noise is averaged over this many voxels around each. A residual beyond `_OUTLIER` variances
# is flow or an edge, not noise.
_NOISE_WIDTH, _OUTLIER = 6.0, 25.0
_LEAST_VARIANCE = 1e-10
# The noise is measured in this many of the first echoes, which lie well above the floor.
_EARLY_ECHOES = 6
_FEWEST_SAMPLES, _MOST_SAMPLES = 100, 1500
# A floor counts as seen in the decays if it lowers χ² by this much, and is this share of the power
# in their last echo. A slighter bend may as well be a slice profile or a mixture of tissues.
_EVIDENCE, _LEAST_SHARE = 25.0, 0.2
# Noise power in tissue over that in air, beyond which the two are taken to differ.
_RAISED = 1.25


class _OnFloor(SpinEcho):
    """The mean magnitude of spin echoes in noise, whose power adds to theirs.

    Args:
        t1: Seconds.
        variance: As in `NoiseFloor`.
        floor: `(batch, 1, y, z)`, the power of the floor in each voxel.
    """

    fit_steps = (5, 1)

    def __init__(self, t1: float, variance: float, floor: Tensor) -> None:
        super().__init__(t1)
        self.variance, self.floor = variance, floor

    def moments(self, echoes: Tensor) -> tuple[Tensor, Tensor]:
        """The mean magnitude of these noise-free echoes, and its variance over `variance`."""
        total = echoes.square() + (self.floor + SIGNAL_FLOOR**2)
        variance = self.floor.clamp(max=self.variance)
        # Without signal the share is 0.43 for one coil, and tends to a half for many.
        share = 1 - self.floor / 2 / total * (1 + 0.28 * variance / total)
        return (total - share * variance).sqrt(), share

    def start(self, observed: Tensor, echo_times: Tensor, kept: Tensor | None) -> Tensor:
        excess = observed.square() - self.floor
        clear = excess > 2 * (2 * self.variance * self.floor).sqrt()
        clear[:, :2] = True
        return super().start((excess * clear).relu().sqrt(), echo_times, kept)

    def linearised(self, maps: Tensor, echo_times: Tensor) -> tuple[Tensor, list[Tensor]]:
        echoes, slopes = super().linearised(maps, echo_times)
        mean = self.moments(echoes)[0]
        gain = echoes / mean
        return mean, [gain * slope for slope in slopes]


@torch.no_grad()
def fit_spin_echoes(
    magnitudes: Tensor, echo_times: Tensor, noise: NoiseFloor, signal: SpinEcho
) -> Solution:
    """R2, S0 and the refocusing angle of each voxel of one slice, with a 90% interval for R2.

    The interval is that of the noise, as the residuals around each voxel show it, with S0 and the
    angle unknown. Air is not fitted: its R2 and its angle are 0, with the widest interval.

    Args:
        magnitudes: `(1, echo, y, z)`, about 1 in tissue and 0 where they were masked.
        echo_times: `(echo,)` seconds.
        noise: The floor, as from `estimate_floor`.
        signal: The signal model.
    """
    signal.check_echo_times(echo_times)
    level, widest = magnitudes.mean(1), _WIDEST / float(echo_times[0])
    r2, angle, uncertainty = 0 * level, 0 * level, torch.full_like(level, widest)
    s0, left = level.clone(), magnitudes - level[:, None]

    tissue = stands_out(magnitudes[:, 0], noise)
    if tissue.any():
        floor = local_floor(magnitudes[:, -1], magnitudes[:, 0] > 0, noise.power)
        model = _OnFloor(signal.t1, noise.variance, floor[tissue].view(1, 1, 1, -1))
        observed = magnitudes[0, :, tissue[0]][None, :, None]
        maps = model.fit(observed, echo_times)[0]
        named = {name: x.flatten() for name, x in model.named(maps, echo_times).items()}
        s0[tissue], r2[tissue] = named["s0"], named["r2star"]
        angle[tissue] = named["refocusing_angle"]

        mean, share = model.moments(model(maps, echo_times))
        slopes, whitened = model.linearised(maps, echo_times)[1], torch.zeros_like(left)
        left[0, :, tissue[0]] = (observed - mean)[0, :, 0]
        whitened[0, :, tissue[0]] = (_noise_in(observed - mean, slopes) * share.rsqrt())[0, :, 0]
        variance = _local_variance(whitened, tissue, noise.variance)[tissue]
        spread = _rate_variance(slopes, share).flatten()
        deviation = (variance * spread).sqrt() / echo_times.mean()
        uncertainty[tissue] = (NINETY_PERCENT * deviation).clamp(max=widest)

    return Solution(
        r2star=r2,
        s0=s0,
        field_hz=torch.zeros_like(level),
        residual=(left.square().sum(1) / (magnitudes.square().sum(1) + SIGNAL_FLOOR**2)).sqrt(),
        echoes=magnitudes + 0j,
        parameters={"refocusing_angle": angle},
        uncertainty=uncertainty,
    )


@torch.no_grad()
def solve_spin_echo_reference(problem: Problem, signal: SpinEcho) -> Solution:
    """The maps of a fully sampled scan: least-squares echoes, then `fit_spin_echoes`.

    As in `solve_reference`, the uncertainty is given for Cartesian data alone.
    """
    times, solutions = problem.echo_times, []
    for echoes, noise in zip(solve_reference(problem).echoes.split(1), problem.noise, strict=True):
        # The noise of `problem` is measured in k-space, where fine detail passes for noise.
        magnitudes = echoes.abs()
        variance = _variance_in_decays(magnitudes, times, signal, float(noise) ** 2 / 2)
        solution = fit_spin_echoes(magnitudes, times, NoiseFloor(variance, 2 * variance), signal)
        solutions.append(replace(solution, echoes=echoes))
    joined = replace(collate(solutions), converged=True)
    is_cartesian = isinstance(problem.encoding, CartesianSense)
    return joined if is_cartesian else replace(joined, uncertainty=None)


@torch.no_grad()
def estimate_floor(
    magnitudes: Tensor, echo_times: Tensor, signal: SpinEcho, combined: int = 1
) -> tuple[NoiseFloor, str]:
    """The floor, and whether it is from "air", from the "decays", or that of "one coil".

    Args:
        magnitudes: `(slice, echo, y, z)`, about 1 in tissue in the first echo and 0 where masked.
        echo_times: `(echo,)` seconds.
        signal: The signal model, so that stimulated echoes are not taken for noise.
        combined: How many images are known to be in each sum of squares.
    """
    signal.check_echo_times(echo_times)
    air = floor_in_air(magnitudes, combined)
    rough = air.variance if air else variance_in_space(magnitudes)
    variance = _variance_in_decays(magnitudes, echo_times, signal, rough)
    # Normalisation, parallel imaging and filters can leave air with other noise than tissue.
    if air is None or not 2 / 3 < variance / air.variance < _RAISED:
        power = _power_in_decays(magnitudes, echo_times, signal, variance, MOST_COILS * combined)
        if air is not None:  # a gain raises the floor no more than it does the variance
            power = min(power, max(variance / air.variance, 1) * air.power)
        if power and (air is None or not 1 / _RAISED < power / air.power < _RAISED):
            return NoiseFloor(variance, power), "decays"
    if air is not None and _RAISED * air.power > 2 * variance:  # no floor is below one coil's
        return NoiseFloor(variance, air.power), "air"
    return NoiseFloor(variance, 2 * variance), "one coil"


def _rate_variance(slopes: list[Tensor], share: Tensor) -> Tensor:
    """The variance `(batch, y, z)` of the fitted R2 × mean TE, where the echoes' is `share`."""
    matrix = VoxelQuadratic.of(slopes, share).matrix
    unit = torch.zeros_like(matrix[:, 0])
    unit[:, 1] = 1
    response = _along_slopes(VoxelQuadratic(matrix, unit), slopes)
    return (response.square() * share).sum(1)


def _noise_in(residuals: Tensor, slopes: list[Tensor]) -> Tensor:
    """The residuals less what the fit would have explained but for its bounds, such as 180°."""
    return residuals - _along_slopes(VoxelQuadratic.of(slopes, residuals), slopes)


def _along_slopes(quadratic: VoxelQuadratic, slopes: list[Tensor]) -> Tensor:
    """The sum of the slopes, weighted by the maps that minimise `quadratic`."""
    # A decay that ends after two echoes leaves the matrix nearly singular.
    matrix, right_side = quadratic.matrix.double(), quadratic.right_side.double()
    weights = VoxelQuadratic(matrix, right_side).prox(_RIDGE)(0 * right_side).to(slopes[0])
    return (torch.stack(slopes, 1) * weights[:, :, None]).sum(1)


def _local_variance(residuals: Tensor, tissue: Tensor, overall: float) -> Tensor:
    """The noise variance `(1, y, z)` around each voxel, from residuals `(1, echo, y, z)`.

    It is taken from differences between voxels, in which a smooth error of the model cancels.
    """
    total, count = residuals.new_zeros((2, *tissue.shape))
    freedom = residuals.shape[1] - _UNKNOWNS
    for axis in (-2, -1):
        pairs = tissue & tissue.roll(LAG, axis)
        squares = (residuals - residuals.roll(LAG, axis)).square().sum(1) / (2 * freedom)
        total, count = total + squares.clamp(max=_OUTLIER * overall) * pairs, count + pairs
    prior = 0.02  # the overall variance holds where few neighbours have signal
    total, count = smoothed(total, _NOISE_WIDTH), smoothed(count, _NOISE_WIDTH)
    return (total + prior * overall) / (count + prior)


def _variance_in_decays(
    magnitudes: Tensor, echo_times: Tensor, signal: SpinEcho, rough: float
) -> float:
    """The noise variance by the residuals of bright tissue; `rough` if there is too little of it.

    It compares pairs of voxels, so that a smooth error of the model cancels.
    """
    along_rows = magnitudes if magnitudes.shape[2] >= magnitudes.shape[3] else magnitudes.mT
    early = along_rows[:, :_EARLY_ECHOES].movedim(1, -1)
    one, other = early[:, LAG:], early[:, :-LAG]
    bright = (one[..., 0] > 0.5) & (other[..., 0] > 0.5)
    if bright.sum() < _FEWEST_SAMPLES:
        return max(rough, _LEAST_VARIANCE)
    pairs = torch.stack([_thinned(one[bright]).T, _thinned(other[bright]).T])[:, :, None]
    times = echo_times[:_EARLY_ECHOES]
    echoes, slopes = signal.linearised(signal.fit(pairs, times)[0], times)
    residuals = _noise_in(pairs - echoes, slopes)
    freedom = pairs.shape[1] - _UNKNOWNS
    usual = freedom * (1 - 2 / (9 * freedom)) ** 3  # the median of χ²
    median = float(residuals.diff(dim=0).square().sum(1).median())
    return max(median / (2 * usual), _LEAST_VARIANCE)


def _power_in_decays(
    magnitudes: Tensor, echo_times: Tensor, signal: SpinEcho, variance: float, most_coils: int
) -> float:
    """The power of the floor that best explains the decays that end darkest, or 0."""
    measured = magnitudes[:, 0] > 0
    first, last = (local_mean(magnitudes[:, echo].square(), measured, 1.5) for echo in (0, -1))
    decaying = (first > 0.25**2) & (first > 2 * last) & (magnitudes[:, 0].square() > first / 2)
    count = int(decaying.sum())
    if count < _FEWEST_SAMPLES:
        return 0.0
    darkest = last[decaying].argsort()[: max(count // 20, _FEWEST_SAMPLES)]
    decays = _thinned(magnitudes.movedim(1, -1)[decaying][darkest]).T[None, :, None]

    def chi_squares(powers: Tensor) -> Tensor:
        model = _OnFloor(signal.t1, variance, powers.view(-1, 1, 1, 1))
        maps = model.fit(decays.expand(len(powers), -1, -1, -1), echo_times)[0]
        residuals = decays - model.moments(model(maps, echo_times))[0]
        return (residuals.square().sum(1) / variance).clamp(max=10 * len(echo_times)).sum((1, 2))

    powers = 2 * variance * 2 ** torch.arange(0, math.log2(4 * most_coils), 0.5).to(decays)
    coarse = chi_squares(powers)
    powers = powers[coarse.argmin()] * 2 ** torch.linspace(-0.4, 0.4, 13).to(decays)
    fine = chi_squares(powers)
    power = float(powers[fine.argmin()])
    shows = power > max(_LEAST_SHARE * float(decays[:, -1].square().mean()), _RAISED * 2 * variance)
    return power if shows and coarse[0] - fine.min() > _EVIDENCE else 0.0


def _thinned(samples: Tensor) -> Tensor:
    """Evenly spread rows, few enough to fit quickly."""
    return samples[:: math.ceil(len(samples) / _MOST_SAMPLES)]
