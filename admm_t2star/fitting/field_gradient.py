"""The gradient of the background field, without the fields of bleeds and veins."""

import torch
from torch import Tensor

from admm_t2star.fitting.neighbourhood import local_mean, smoothed

# How many planes on either side of one its gradient needs.
REACH = 2
# The smoothing, as a share of the plane's side (3.5 mm in a head), and at least in voxels.
_WIDTH, _LEAST_WIDTH = 1 / 64, 2.0


def smoothing_width(shape: tuple[int, ...]) -> float:
    """The deviation in voxels of the Gaussian that smooths planes of this shape."""
    return max(_WIDTH * max(shape), _LEAST_WIDTH)


def plane_gradient(
    field: Tensor, known: Tensor, period: float, in_plane: bool
) -> tuple[Tensor, Tensor]:
    """The gradient in the middle plane of a slab, smoothed within that plane.

    The field of a small source sums to nothing over a plane, so smoothing leaves the background.

    Args:
        field: `(2 · REACH + 1, y, z)` Hz.
        known: Bool of that shape, where the field means something.
        period: Hz by which the field may wrap.
        in_plane: Whether the gradient along y and z is wanted; otherwise it is 0.

    Returns:
        The gradient `(3, y, z)` in Hz per voxel, across the planes and then along y and z; and its
        likely error.
    """
    found = [_slope(field, known, period)]
    for axis in (0, 1) if in_plane else ():
        size, padding = field.shape[axis + 1], (0, 0) * (1 - axis) + (REACH, REACH)
        rows = (torch.nn.functional.pad(x[REACH], padding) for x in (field, known))
        shifted = [x.unfold(axis, size, 1).movedim(axis, 0).movedim(-1, axis + 1) for x in rows]
        found.append(_slope(shifted[0], shifted[1], period))
    slope, weight = (torch.stack(parts) for parts in zip(*found, strict=True))

    width = smoothing_width(slope.shape[1:])
    # Beside a bleed, or where fat meets water, a slope is far from those around it.
    miss = (slope - local_mean(slope, weight, width)).abs()
    weight = weight / (1 + (miss / (2 * local_mean(miss, weight, 2 * width) + 1e-6)).square())
    total = smoothed(weight, width) + 1e-9
    first = smoothed(slope * weight, width) / total
    # Smoothing flattens a field that steepens towards a sinus, and a second pass restores it.
    second = smoothed((slope - first) * weight, width) / total
    scatter = (smoothed((slope - first).square() * weight, width) / total).sqrt()
    gradient, error = slope.new_zeros(2, 3, *slope.shape[1:])
    gradient[: len(slope)], error[: len(slope)] = first + second, second.abs() + scatter / width
    return gradient, error


def _slope(field: Tensor, known: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """The slope at the middle of five points along the first axis, and 1 where there is one."""
    steps, both = field[1:] - field[:-1], (known[1:] & known[:-1]).to(field.dtype)
    steps -= period * (steps / period).round()
    # At an edge, the slope is extrapolated from the two steps on the side that is known.
    before = steps[1] + (steps[1] - steps[0]) * both[0] * (1 - both[2]) / 2
    after = steps[2] + (steps[2] - steps[3]) * both[3] * (1 - both[1]) / 2
    count = both[1] + both[2]
    return (before * both[1] + after * both[2]) / count.clamp(min=1), count.clamp(max=1)
