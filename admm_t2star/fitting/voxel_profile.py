"""Which profile a scan's voxels have. No header states the pulse's shape or the scanner's filter.

The right profile leaves an R2* that no longer follows the field's gradient. That also shows when
the images are not dephased at all, as an unfiltered 3D scan hardly is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from admm_t2star.fitting.dephasing import Profile, Undone, undo
from admm_t2star.fitting.field_gradient import smoothing_width

POINT, CUBE = Profile("point"), Profile("rectangle")
_ENCODED = (CUBE, *(Profile("Tukey", width) for width in (0.1, 0.3, 0.5, 0.75, 1.0)))
_RECTANGLES, _GAUSSIANS = (1.0, 0.85, 1.15, 1.3), (0.85, 1.0, 1.15)
# The pairs of voxels that are compared: this share whose gradients differ most, thinned to so many.
_TELLING, _PAIRS, _FEWEST_PAIRS = 0.1, 500, 30
# Anatomy follows the field a little too, so another profile must do this much better.
_CLEARLY = 0.8
# Turns of phase across a voxel at the mean echo time, beyond which the field itself is unsure.
_MOST_TURNS = 0.6
# A bias in 1/s that is too slight to tell profiles apart by.
_SLIGHT = 2.0


@dataclass(frozen=True)
class Planes:
    """Some planes of a scan's maps. Each is `(plane, y, z)`.

    Attributes:
        rate: The fitted R2* in 1/s.
        residual: As in `Maps`.
        tissue: Bool.
        gradient: `(3, plane, y, z)` Hz per voxel, across the planes and then along y and z.
    """

    rate: Tensor
    residual: Tensor
    tissue: Tensor
    gradient: Tensor


def choose_profiles(
    planes: Planes, echo_times: Tensor, thickness: float | None, correct: bool
) -> tuple[list[Profile], list[Profile]]:
    """The likeliest profile along each axis, and for the interval the widest that may be right.

    Args:
        planes: The evidence.
        echo_times: `(echo,)` seconds.
        thickness: Of 2D slices, over their spacing; None for a 3D scan.
        correct: Whether they are for a correction. For a warning, less care is taken over them,
            and more over whether there is dephasing at all.
    """
    groups: dict[tuple[int, ...], Sequence[Profile]] = {(0, 1, 2): _ENCODED}
    if thickness is not None:
        slices = [Profile("rectangle", width * thickness) for width in _RECTANGLES]
        slices += [Profile("Gaussian", width * thickness) for width in _GAUSSIANS]
        groups = {(0,): slices, (1, 2): _ENCODED} if correct else {(0,): slices}
    chosen, widest = [POINT] * 3, [POINT] * 3
    for axes, choices in groups.items():
        along = _Along(planes, echo_times, axes, chosen)
        if along.gentle and not correct:
            continue
        plain = choices[0]
        # Dephasing bends a decay, so it cannot be there without a residual.
        share = along.share_of_residual(plain)
        possible = share < 1.5
        # A warning needs evidence, and so does an encoded axis, which dephases only if filtered.
        likely = (correct and axes == (0,)) or (0 in axes and possible and share > 0.5)
        best = along.flattest(plain if likely else POINT, choices)
        possible &= along.flattest(plain, []) == plain
        chosen = along.trial(best)
        for axis in axes:
            widest[axis] = plain if best == POINT and possible else best
    # The axes of a 3D scan need not share a filter.
    for axis in range(3) if correct and thickness is None else ():
        along = _Along(planes, echo_times, (axis,), chosen)
        if (best := along.flattest(chosen[axis], _ENCODED)) != chosen[axis]:
            chosen, widest[axis] = along.trial(best), best
    return chosen, widest


class _Along:
    """The evidence on the profile along some axes, while the `others` have theirs.

    Attributes:
        gentle: Whether no profile could matter, even in the steepest tissue.
    """

    def __init__(
        self, planes: Planes, echo_times: Tensor, axes: tuple[int, ...], others: list[Profile]
    ) -> None:
        self._planes, self._times, self._axes, self._others = planes, echo_times, axes, others
        steepness = planes.gradient[list(axes)].square().sum(0)
        self._steepest = _largest(steepness.flatten(), planes.tissue.flatten().nonzero()[:, 0])
        # Under a Hann filter, the widest profile, R2* is high by 2π²·g²·t.
        most = 2 * torch.pi**2 * steepness.flatten()[self._steepest].median() * echo_times.mean()
        self.gentle = bool(most < _SLIGHT)
        self._pairs = None if self.gentle else _telling_pairs(planes, steepness, echo_times)
        self._unevenness: dict[Profile, float] = {}

    def trial(self, profile: Profile) -> list[Profile]:
        return [profile if axis in self._axes else self._others[axis] for axis in range(3)]

    def share_of_residual(self, profile: Profile) -> float:
        """The residual that a profile would cause in the steepest tissue, over that found."""
        found = self._planes.residual.flatten()[self._steepest]
        return float((self._undone(profile, self._steepest).residual / (found + 1e-3)).median())

    def flattest(self, expected: Profile, choices: Sequence[Profile]) -> Profile:
        """The `expected` profile, unless a point or one of `choices` leaves R2* clearly flatter."""
        if self._pairs is None:
            return expected
        tried = dict.fromkeys((expected, POINT, *choices))
        for profile in tried.keys() - self._unevenness.keys():
            first, second = self._undone(profile, self._pairs).rate.chunk(2)
            self._unevenness[profile] = float((first - second).abs().median())
        best = min(tried, key=self._unevenness.__getitem__)
        return best if self._unevenness[best] < _CLEARLY * self._unevenness[expected] else expected

    def _undone(self, profile: Profile, voxels: Tensor) -> Undone:
        rate, gradient = self._planes.rate.flatten(), self._planes.gradient.flatten(1)
        # An overcorrection must show as one, and not be flattened at zero.
        least = -3 / float(self._times[-1])
        return undo(rate[voxels], gradient[:, voxels], self.trial(profile), self._times, least)


def _telling_pairs(planes: Planes, steepness: Tensor, echo_times: Tensor) -> Tensor | None:
    """Flat indices of voxels, and then of a partner for each: near, but unlike in gradient."""
    usable = planes.tissue & (steepness < (_MOST_TURNS / echo_times.mean()) ** 2)
    index = torch.arange(usable.numel(), device=usable.device).view(usable.shape)
    lag, found = round(2 * smoothing_width(usable.shape[1:])), []
    for axis, shift in enumerate((1, lag, lag)):
        if (length := usable.shape[axis] - shift) > 0:
            both = usable.narrow(axis, 0, length) & usable.narrow(axis, shift, length)
            first = index.narrow(axis, 0, length)[both]
            found.append(torch.stack([first, first + shift * index.stride(axis)]))
    pairs = torch.cat([index.new_empty(2, 0), *found], 1)
    if _TELLING * pairs.shape[1] < _FEWEST_PAIRS:
        return None
    contrast = steepness.flatten()[pairs].diff(dim=0)[0].abs()
    return pairs[:, _largest(contrast, torch.arange(len(contrast)).to(pairs))].flatten()


def _largest(values: Tensor, among: Tensor) -> Tensor:
    """An even sample of those indices `among` whose values are the largest."""
    among = among[:: int(_TELLING * len(among) / _PAIRS) + 1]
    return among[values[among].topk(int(_TELLING * len(among)) + 1).indices]
