"""The noise of magnitude images and the floor that it raises, from air or from the decays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from admm_t2star.fitting.floor_model import Decays, NoiseFloor
from admm_t2star.fitting.interval import LAG
from admm_t2star.fitting.neighbourhood import local_mean
from admm_t2star.solvers.noise_propagation import noise_in_decays

MOST_COILS = 64
LEAST_VARIANCE = 1e-10
_LEAST_AIR, _LEAST_DECAYS, _MOST_DECAYS = 100, 100, 1500
# A floor counts as seen in the decays if it lowers χ² by this much, and is this share of the power
# in their last echo. A slighter bend may as well be a mixture of tissues.
EVIDENCE, _LEAST_SHARE = 25.0, 0.05
# Noise power in tissue over that in air, beyond which the two are taken to differ.
_RAISED = 1.25
# The power of a dark voxel beside tissue of 1. Brighter air must decay by less than this factor.
_DARK, _NO_DECAY = 0.5**2, 1.05


@dataclass(frozen=True)
class _Voxels:
    """Magnitudes `(n, echo)`, and the power `(n,)` around each in the first and the last echo."""

    magnitudes: Tensor
    first: Tensor
    last: Tensor


def estimate_floor(
    magnitudes: Tensor, echo_times: Tensor, combined: int = 1
) -> tuple[NoiseFloor, str]:
    """The floor, and whether it is from "air", from the "decays", or that of "one coil".

    Args:
        magnitudes: `(slice, echo, y, z)`, about 1 in tissue in the first echo and 0 where masked.
        echo_times: `(echo,)` seconds.
        combined: How many images are known to be in each sum of squares. Each of them may be the
            scanner's sum over coils.
    """
    most = MOST_COILS * combined
    voxels = _measured_voxels(magnitudes)
    air = _in_air(voxels, most)
    if len(echo_times) > 2:
        variance = _variance_in_decays(magnitudes, echo_times)
    else:
        variance = variance_in_space(magnitudes)
        variance = min(variance, air.variance) if air else variance
    variance = max(variance, LEAST_VARIANCE)

    # Normalisation, parallel imaging and filters can leave air with other noise than tissue.
    if air is None or not 2 / 3 < variance / air.variance < _RAISED:
        power, share = _in_decays(voxels, echo_times, variance, most)
        if power and (air is None or (share > 0.5 and not 0.5 < power / air.power < 2)):
            return NoiseFloor(variance, power), "decays"
        # A gain raises the floor and the variance alike, so each confirms the other.
        if air is not None and min(power / air.power, variance / air.variance) > _RAISED:
            return NoiseFloor(variance, min(power, variance / air.variance * air.power)), "decays"
    if air is not None and _RAISED * air.power > 2 * variance:  # no floor is below one coil's
        return NoiseFloor(variance, air.power), "air"
    return NoiseFloor.of_one_coil(variance), "one coil"


def floor_in_air(magnitudes: Tensor, combined: int = 1) -> NoiseFloor | None:
    """The floor as air shows it, or None. The arguments are those of `estimate_floor`."""
    return _in_air(_measured_voxels(magnitudes), MOST_COILS * combined)


def best_power(
    fit_residuals: Callable[[Any], Any], powers: Any, octaves: Any
) -> tuple[float, float]:
    """The floor's power with the least χ², and that χ². Arrays are all NumPy's or all torch's.

    The best of `powers` is refined by trying each of the factors 2 ** `octaves`.
    """
    powers = powers[fit_residuals(powers).argmin()] * 2**octaves
    residuals = fit_residuals(powers)
    return float(powers[residuals.argmin()]), float(residuals.min())


def _measured_voxels(magnitudes: Tensor) -> _Voxels:
    measured = magnitudes.ne(0).any(1)
    first, last = (local_mean(magnitudes[:, echo].square(), measured, 1.5) for echo in (0, -1))
    return _Voxels(magnitudes.movedim(1, -1)[measured], first[measured], last[measured])


def _variance_in_decays(magnitudes: Tensor, echo_times: Tensor) -> float:
    """The noise's variance, from how the first three echoes of tissue miss an exponential."""
    # All slices side by side, as one image whose rows are far enough apart to be unrelated.
    along_rows = magnitudes if magnitudes.shape[2] >= magnitudes.shape[3] else magnitudes.mT
    sheet = along_rows[:, :3, ::LAG].permute(1, 2, 0, 3).flatten(2)[None]
    tissue = sheet[:, :1] > 0.5
    rough = sheet.new_tensor([(2 * variance_in_space(magnitudes)) ** 0.5]).clamp(max=0.05)
    return float(noise_in_decays(sheet * tissue, echo_times, rough)) ** 2 / 2


def variance_in_space(magnitudes: Tensor) -> float:
    """The noise's variance from median diagonal differences. Texture raises it, edges do not."""
    tissue = magnitudes[:, 0, 1:, 1:] > 0.5
    differences = magnitudes[:, -1].diff(dim=-1).diff(dim=-2)[tissue].abs() / 2
    return (float(differences.median()) / 0.6745) ** 2 if len(differences) else 0.0


def _in_air(voxels: _Voxels, most_coils: int) -> NoiseFloor | None:
    """The floor in air, if any: dark voxels that scatter as noise and do not decay."""
    if len(voxels.first) < _LEAST_AIR:
        return None
    # Under many coils and little signal, air is nearly as bright as tissue, but still the darkest.
    darkest = float(voxels.first.kthvalue(len(voxels.first) // 100).values)
    flat = (voxels.first < max(_DARK, 1.5 * darkest)) & (voxels.first < 1.6 * voxels.last)
    if flat.sum() < max(_LEAST_AIR, len(flat) / 100):
        return None
    # The darker part is taken, in case fluid or a ghost is among the rest.
    around = voxels.first + voxels.last
    flat &= around < 3 * around[flat].kthvalue(int(flat.sum()) // 5).values
    late = voxels.magnitudes[flat, -2:].square()
    power, scatter = float(late.mean()), float(late.diff().square().mean()) / 2
    if not 0 < power**2 < 2 * most_coils * scatter:  # their ratio is the number of coils
        return None
    if power > _DARK:
        # Noisy tissue scatters like this too, but it decays, or has nothing brighter beside it.
        early = float(voxels.magnitudes[flat, 0].square().mean())
        if early > _NO_DECAY * power or (voxels.first > 1.5 * power).float().mean() < 0.01:
            return None
    # If much tissue decays to well below this level, it is no floor.
    tissue = voxels.last[voxels.first > max(4 * power, 0.25**2)]
    if len(tissue) and (tissue < power / 3).float().mean() > 0.1:
        return None
    return NoiseFloor(scatter / (2 * power), power)


def _in_decays(
    voxels: _Voxels, echo_times: Tensor, variance: float, most_coils: int
) -> tuple[float, float]:
    """The power that best explains the darkest decays, or 0; and its share of their last echo."""
    # The signal must lose half its power, which shows less on top of the floor of many coils.
    halved = (2 * voxels.last - most_coils * variance).maximum(1.25 * voxels.last)
    decaying = (voxels.first > 0.25**2) & (voxels.first > halved)
    decaying &= voxels.magnitudes[:, 0].square() > voxels.first / 2  # not the air beside tissue
    count = int(decaying.sum())
    if len(echo_times) < 3 or count < _LEAST_DECAYS:
        return 0.0, 0.0
    darkest = voxels.last[decaying].argsort()[: max(count // 20, _LEAST_DECAYS)]
    magnitudes = voxels.magnitudes[decaying][darkest[:: -(-len(darkest) // _MOST_DECAYS)]]
    last = float(magnitudes[:, -1].square().mean())

    def fit_residuals(powers: Tensor) -> Tensor:
        batch = magnitudes.T[None, :, None].expand(len(powers), -1, -1, -1)
        floor = powers.view(-1, 1, 1, 1)
        decays = Decays(batch, echo_times, variance, floor, torch.ones_like(floor))
        squares = (decays.predict(decays.voxelwise_fit())[1] - batch).square().sum(1) / variance
        return squares.clamp(max=10 * len(echo_times)).sum((1, 2))

    # Noise near the floor scatters less, so `variance` may be half of what it should be.
    exponents = torch.linspace(0, 1, 1 + round(2 * math.log2(2 * most_coils)))
    powers = 2 * variance * (2 * most_coils) ** exponents
    power, residual = best_power(fit_residuals, powers, torch.linspace(-0.5, 0.5, 17))
    seen = fit_residuals(powers[:1]) - residual > EVIDENCE and power > _LEAST_SHARE * last
    return (power, power / last) if seen else (0.0, 0.0)
