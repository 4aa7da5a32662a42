"""T2 from a train of spin echoes, with the stimulated echoes of imperfect refocusing."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from admm_t2star.algorithms.prox import VoxelQuadratic
from admm_t2star.errors import InputError
from admm_t2star.operators.elementwise import SIGNAL_FLOOR
from admm_t2star.operators.fourier import plus_blur
from admm_t2star.operators.linear import LinearMap
from admm_t2star.solvers.signals.log_linear import LOG_LIMIT, RATES
from admm_t2star.solvers.signals.model import FreeParameter, SignalModel
from admm_t2star.solvers.signals.phase_graph import (
    LEAST_ANGLE,
    EchoTable,
    angle_of,
    cpmg_echoes,
    echo_table,
    efficiency_of,
)

# One more than the unknowns, so that the residual shows the noise.
_FEWEST_ECHOES = 4
# The longest train, and the latest echo that may be the first one given.
_LONGEST_TRAIN, _LATEST_FIRST = 256, 8
# Seconds. Any times are near multiples of a short enough spacing, so none shorter is inferred.
_SHORTEST_INFERRED_SPACING = 4e-3
# Seconds. A T1 beyond these was given in another unit.
_T1_RANGE = (0.01, 20.0)
_LEAST_EFFICIENCY = math.sin(math.radians(LEAST_ANGLE / 2)) ** 2
# A fit from scratch searches every so many of the table's angles and rates.
_ANGLE_STRIDE, _RATE_STRIDE = 10, 4


class EchoTrain(NamedTuple):
    """Which echoes of a CPMG train were kept, counted from 1, and its spacing in seconds."""

    numbers: tuple[int, ...]
    spacing: float


def echo_train(echo_times: Sequence[float]) -> EchoTrain | None:
    """The train of the widest spacing that has these ascending times in seconds, if any has.

    Headers round the times, so each may be off by 5% of the spacing, or by 0.8 ms if all are whole
    milliseconds.
    """
    times = np.asarray(echo_times, np.float64)
    if not (np.isfinite(times).all() and times[0] > 0):
        return None
    rounding = 8e-4 if np.allclose(1e3 * times, np.round(1e3 * times), rtol=0, atol=1e-3) else 0
    for first in range(1, _LATEST_FIRST + 1):
        if first > 1 and times[0] / first < _SHORTEST_INFERRED_SPACING:
            break
        numbers = [first]
        for before, time in zip(times, times[1:], strict=False):
            numbers.append(max(round(numbers[-1] * time / before), numbers[-1] + 1))
        spacing = float(times @ numbers / np.dot(numbers, numbers))
        allowed = np.clip(rounding, 0.05 * spacing, 0.15 * spacing)
        error = np.abs(times - spacing * np.array(numbers)).max()
        # With no two echoes in a row, almost any gradient-echo times would pass.
        if error <= allowed and numbers[-1] <= _LONGEST_TRAIN and 1 in np.diff(numbers):
            return EchoTrain(tuple(numbers), spacing)
    return None


class SpinEcho(SignalModel):
    """A CPMG train of spin echoes, with the refocusing angle fitted in each voxel.

    Pulses of less than 180° add stimulated echoes, which one exponential would take for a longer
    T2. This model follows them with extended phase graphs. All pulses of a voxel have one angle,
    so under a slice profile that angle is an average over the slice.

    A solution's `r2star` is R2 = 1/T2. Its `parameters` hold `refocusing_angle`, from 60 to 180
    degrees; an angle above 180° gives the same echoes as one equally far below. The echo times must
    be multiples of one spacing, but echoes may be left out. The widest spacing that fits is taken,
    so every second echo alone passes for a train of twice the spacing.

    The solvers' third map is the pulses' efficiency, sin²(angle / 2), as a fit of the angle itself
    could not leave 180°.

    Args:
        t1: Seconds, for all voxels. The echoes hardly depend on it while it is well above T2.

    Raises:
        InputError: `t1` is no time in seconds. A fit also refuses what `check_echo_times` does.
    """

    free_parameters: ClassVar[Mapping[str, FreeParameter]] = {
        "refocusing_angle": FreeParameter(150.0, LEAST_ANGLE, 180.0)
    }
    fit_steps, tolerance = (4, 1), 0.0  # the search starts it near the answer
    smooth_variance, blur = 2.0, 2.5

    def __init__(self, t1: float = 1.0) -> None:
        super().__init__()
        low, high = _T1_RANGE
        if (
            isinstance(t1, bool)
            or not isinstance(t1, int | float | np.floating)
            or not low <= t1 <= high
        ):
            raise InputError(f"T1 is {t1!r}; give it in seconds, from {low:g} to {high:g}")
        self.t1: float = float(t1)

    def check_echo_times(self, echo_times: Sequence[float] | np.ndarray | Tensor) -> EchoTrain:
        """The train that has these `(echo,)` ascending times in seconds.

        Raises:
            InputError: There are too few echoes, or their times are no CPMG train.
        """
        times = echo_times.tolist() if isinstance(echo_times, Tensor) else list(echo_times)
        if len(times) < _FEWEST_ECHOES:
            raise InputError(
                f"a fit of T2 and the refocusing angle needs at least {_FEWEST_ECHOES} spin "
                f"echoes, and there are {len(times)}; give more, or fit one exponential"
            )
        if train := echo_train(times):
            return train
        listed = ", ".join(f"{1e3 * time:.4g}" for time in times[:6]) + ", ..." * (len(times) > 6)
        raise InputError(
            f"the echo times {listed} ms are not multiples of one spacing, so they are no CPMG "
            "train; check the times, or fit one exponential"
        )

    def predict(self, times: Tensor, s0: Tensor, r2star: Tensor, **others: Tensor) -> Tensor:
        """The echoes by the phase graph itself, where `forward` interpolates a table of them.

        Times that are no train, such as those of a plotted curve, get straight lines between the
        echoes of the train whose spacing is the first time.
        """
        given = times.flatten().tolist()
        numbers, spacing = echo_train(given) or ([time / given[0] for time in given], given[0])
        count, efficiency = math.ceil(max(numbers)), efficiency_of(others["refocusing_angle"])
        transverse, longitudinal = (-spacing * r2star).exp(), math.exp(-spacing / self.t1)
        echoes = cpmg_echoes(count, transverse, longitudinal, efficiency)[:, :, 0].abs()
        distances = echoes.new_tensor(numbers)[:, None] - torch.arange(1, count + 1).to(echoes)
        return s0 * torch.einsum("te,ebyz->btyz", (1 - distances.abs()).relu(), echoes)

    def forward(self, maps: Tensor, echo_times: Tensor) -> Tensor:
        s0, rate, efficiency = _unpacked(self.bounded(maps))
        return s0 * self._table(echo_times, maps).echoes(rate, efficiency).abs()

    def named(self, maps: Tensor, echo_times: Tensor) -> dict[str, Tensor]:
        s0, rate, efficiency = _unpacked(self.bounded(maps))
        r2 = rate / echo_times.mean()
        return {"s0": s0, "r2star": r2, "refocusing_angle": angle_of(efficiency)}

    def bounded(self, maps: Tensor) -> Tensor:
        limits = [(-LOG_LIMIT, LOG_LIMIT), (0.0, RATES[1]), (_LEAST_EFFICIENCY, 1.0)]
        return maps.clamp(*maps.new_tensor(limits).T[..., None, None])

    def residual(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """The plain difference. Odd echoes can pass through zero, where a logarithm would fail."""
        return predicted - observed

    def prox(self, target: Tensor, predicted: Tensor, stiffness: Tensor) -> Tensor:
        return ((predicted + stiffness * target) / (1 + stiffness)).clamp(min=SIGNAL_FLOOR)

    def covariance(self, of_prior: LinearMap) -> LinearMap:
        """The prior takes stimulated echoes for noise, so the data may add any smooth image."""
        return plus_blur(of_prior, self.smooth_variance, self.blur)

    def above_floor(self, observed: Tensor, floor: Tensor) -> Tensor:
        """Echoes alternate in size, so they end only once two in a row are below `floor`."""
        following = torch.cat([observed[:, 1:], observed[:, -1:]], 1)
        return super().above_floor(observed.maximum(following), floor)

    @torch.no_grad()
    def start(self, observed: Tensor, echo_times: Tensor, kept: Tensor | None) -> Tensor:
        """The best match among a few hundred trains, as the residual can have several minima."""
        table = self._table(echo_times, observed)
        # Under a T2 shorter than the first echo time, stimulated echoes can mimic a slow decay.
        searched = table.rates < echo_times.mean() / echo_times[0]
        rates = table.rates[searched][::_RATE_STRIDE]
        trains = table.values[0, :, ::_ANGLE_STRIDE, searched][..., ::_RATE_STRIDE].abs().flatten(1)
        nodes = torch.cartesian_prod(table.efficiencies[::_ANGLE_STRIDE], rates)
        products = (observed if kept is None else observed * kept).movedim(1, -1) @ trains
        weights = torch.ones_like(observed[:1, :, :1, :1]) if kept is None else kept
        energies = weights.movedim(1, -1) @ trains.square()
        match, best = products.mul_(energies.rsqrt()).max(-1)
        norm = energies.expand_as(products).gather(-1, best[..., None])[..., 0].sqrt()
        efficiency, rate = nodes[best].unbind(-1)
        level = (match / norm).clamp(min=SIGNAL_FLOOR).log()
        return torch.stack([level, rate, efficiency], 1)

    def linearised(self, maps: Tensor, echo_times: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The echoes `(batch, echo, y, z)` of bounded maps, and their slope by each map."""
        s0, rate, efficiency = _unpacked(maps)
        table = self._table(echo_times, maps)
        echoes, by_rate, by_efficiency = table.echoes_and_slopes(rate, efficiency)
        factor = s0 * echoes.detach().sign()
        echoes = factor * echoes
        return echoes, [echoes, factor * by_rate, factor * by_efficiency]

    def step(
        self, maps: Tensor, observed: Tensor, echo_times: Tensor, kept: Tensor | None
    ) -> tuple[Tensor, VoxelQuadratic]:
        echoes, slopes = self.linearised(maps, echo_times)
        slopes = slopes if kept is None else [slope * kept for slope in slopes]
        quadratic = VoxelQuadratic.of(slopes, observed - echoes)
        # The angle often stops at 180°, so S0 and R2 are solved for the step that it can take.
        turn = (self.bounded(maps + quadratic.damped_step(self.damping)) - maps)[:, 2:]
        matrix, descent = quadratic.matrix, quadratic.right_side
        others = VoxelQuadratic(matrix[:, :2, :2], descent[:, :2] - matrix[:, :2, 2] * turn)
        maps = maps + torch.cat([others.damped_step(self.damping), turn], 1)
        return maps, VoxelQuadratic(matrix, torch.zeros_like(descent)).moved_to(maps)

    def _table(self, echo_times: Tensor, like: Tensor) -> EchoTable:
        times = echo_times.tolist()
        train, mean_time = self.check_echo_times(times), sum(times) / len(times)
        return echo_table(*train, mean_time, self.t1, like.device, like.dtype)


def _unpacked(maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """S0, R2 times the mean echo time, and the efficiency of the refocusing pulses."""
    log_s0, rate, efficiency = maps.split(1, 1)
    return log_s0.exp(), rate, efficiency
