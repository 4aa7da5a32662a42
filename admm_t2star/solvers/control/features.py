"""The measures of a scan that a model's learned values follow."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from admm_t2star.operators.elementwise import SIGNAL_FLOOR, power
from admm_t2star.operators.fourier import resize_centred
from admm_t2star.solvers.gradients import side_input
from admm_t2star.solvers.part import Part
from admm_t2star.solvers.problem import Problem

if TYPE_CHECKING:
    from admm_t2star.solvers.iteration import State

# The lowest, a typical and the highest value of each, in the order of their columns. The limits are
# those of the shipped weights' training, so that no learned response is extrapolated.
FEATURES = {
    "noise": (0.002, 0.02, 0.1),
    "sampling_rate": (0.07, 0.18, 0.9),
    "echoes": (2, 6, 15),
    "coils": (1, 7, 16),
    "diversity": (1, 2.5, 8),  # the k-space that any echo covers, over what one covers
    "missing": (0.03, 0.82, 1),  # the share of k-space that was not acquired
    "ghost": (0.35, 0.35, 1),  # the strongest ghost of a point, over the point
    "centre": (0.25, 1, 1),  # the acquired share of the centre of k-space
    "decay": (0.03, 0.4, 1),  # the last echo over the brightest
    "prior_error": (0.005, 0.05, 0.4),  # as the echo update last measured it
}
COLUMN = {name: index for index, name in enumerate(FEATURES)}
# The simpler models follow this many of the features, from the first on.
FIRST_FEATURES = 5


def feature(features: Tensor, name: str) -> Tensor:
    """One feature in its own unit (not its logarithm), within its limits, as `(batch, 1, 1, 1)`."""
    return FEATURES[name][1] * features[:, COLUMN[name]].exp().view(-1, 1, 1, 1)


def missing_share(features: Tensor) -> Tensor:
    """`(batch,)`: the missing share of k-space, over that of a typical scan."""
    return features[:, COLUMN["missing"]].exp()


@dataclass(eq=False)
class ScanFeatures(Part):
    """Describes a slice by ten logarithms that are near zero for a typical scan.

    They measure the noise, the sampling rate, the numbers of echoes and of coils, how much the
    echoes' masks differ, the missing share of k-space, how regular the mask is, how full its centre
    is, how far the echoes decay, and the error of the prior's last estimate.

    Args:
        least_noise: Less noise counts as this much.
        first_error: Stands for the prior's error until that has been measured.
        bright_echoes: The decay is measured from the brightest of this many first echoes.
    """

    least_noise: float = 0.002
    first_error: float = 0.1
    bright_echoes: int = 1

    def of_scan(self, problem: Problem) -> Tensor:
        """The first eight features, `(batch, 8)`, which stay the same in all stages."""
        encoding, ones = problem.encoding, torch.ones_like(problem.noise)
        is_cartesian = encoding.mask.ndim == 4
        ghost, centre = _mask_pattern(encoding.mask.to(ones)) if is_cartesian else (0 * ones, ones)
        return _logarithms(
            noise=problem.noise.clamp(min=self.least_noise),
            sampling_rate=encoding.sampling_rate,
            echoes=ones * len(problem.echo_times),
            coils=ones * encoding.maps.shape[1],
            diversity=encoding.diversity,
            missing=1 - encoding.sampling_rate,
            ghost=ghost,
            centre=centre,
        ).to(ones)

    def forward(self, of_scan: Tensor, state: "State") -> Tensor:
        """All ten features, `(batch, 10)`, for the stage that starts from `state`."""
        echoes = state.echoes[: len(of_scan)]  # without the image of a second set of coil maps
        chosen = (*echoes[:, : self.bright_echoes].unbind(1), echoes[:, -1])
        *leading, last = (power(echo).mean((1, 2)) + SIGNAL_FLOOR for echo in chosen)
        brightest = torch.stack(leading).amax(0)
        error = state.prior_error
        if error is None:
            error = torch.full_like(last, self.first_error)
        measured = _logarithms(decay=(last / brightest).sqrt(), prior_error=error)
        return side_input(torch.cat([of_scan, measured], 1)).expand(len(state.echoes), -1)


def _logarithms(**values: Tensor) -> Tensor:
    measured = torch.stack(list(values.values()), 1)
    low, typical, high = measured.new_tensor([FEATURES[name] for name in values]).T
    return (measured.clamp(low, high) / typical).log()


def _mask_pattern(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The features "ghost" and "centre" of a Cartesian mask."""
    rows, columns = mask.shape[-2:]
    response = torch.fft.fft2(mask[:, 0]).abs()
    y, z = (torch.fft.fftfreq(size, device=mask.device).abs() for size in (rows, columns))
    far = torch.maximum(y[:, None], z) > 0.11  # beyond the main lobe of a dense centre
    centre = resize_centred(mask, (max(rows // 20, 3), max(columns // 20, 3)))
    return (response * far).amax((1, 2)) / response[:, 0, 0], centre.mean((1, 2, 3))
