"""Sampling patterns: Poisson-disk masks, phase-encode lines and radial spokes."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from admm_t2star.errors import InputError

Pattern = Literal["complementary", "independent", "fixed"]
PATTERNS: tuple[Pattern, ...] = get_args(Pattern)
_WIDEST_DISK = 16


@dataclass(frozen=True)
class Sampling:
    """Masks `(echo, ky, kz)`, with the rate and the least distance that they really have.

    The distance leaves out the calibration block and, with variable density, the dense centre.
    """

    mask: np.ndarray
    rate: float
    d_min: float


def poisson_disk(
    shape: tuple[int, int],
    echoes: int,
    rate: float,
    *,
    d_min: float = 2.0,
    calibration: int = 24,
    pattern: Pattern = "complementary",
    variable_density: bool = False,
    seed: int | np.random.Generator = 0,
) -> Sampling:
    """Draw masks that hit `rate` exactly, by dart throwing.

    On a grid, a distance of 2 jams near 19%. Once no dart fits, the distance is relaxed to the
    next smaller one that the grid has.

    Args:
        shape: Size `(ky, kz)` of the phase-encoding plane.
        echoes: Number of masks.
        rate: Fraction of the plane to sample, the calibration block included.
        d_min: Least distance between samples, in grid steps; 0 gives plain random sampling.
        calibration: Side of the fully sampled central block.
        pattern: Whether later echoes favour what earlier ones missed, ignore them, or repeat them.
        variable_density: Sample more densely towards the centre.
        seed: Seed or generator.
    """
    if pattern not in PATTERNS:
        raise InputError(f"unknown pattern {pattern!r}; use one of {', '.join(PATTERNS)}")
    if not (0 <= d_min <= _WIDEST_DISK and calibration >= 0):
        raise InputError(
            f"give a d_min from 0 to {_WIDEST_DISK}, and no negative calibration block"
        )
    block = central_block(shape, calibration)
    if not 0 < rate <= 1 or (wanted := round(rate * block.size) - block.sum()) < 0:
        raise InputError(
            f"a sampling rate of {rate:g} is not possible on {shape[0]}x{shape[1]} with a "
            f"calibration block of {calibration}; give a fraction between {block.mean():.3f} and 1"
        )
    rng = np.random.default_rng(seed)
    density = _density(shape, rate) if variable_density else np.full(shape, rate)
    exempt = density > 0.15 if variable_density else np.zeros(shape, bool)
    masks: list[np.ndarray] = []
    uses, reached = np.zeros(shape), d_min
    for _ in range(1 if pattern == "fixed" else echoes):
        # A point that earlier echoes used has to wait for its turn to come round again.
        waited = uses * ~exempt if pattern == "complementary" else 0
        arrival = (rng.random(shape) + waited) / density
        mask, distance = _throw_darts(arrival, block, exempt, wanted, d_min)
        masks.append(mask)
        uses, reached = uses + mask, min(reached, distance)
    stack = np.broadcast_to(masks, (echoes, *shape)).copy()
    return Sampling(stack, float(stack.mean()), reached)


def line_mask(
    shape: tuple[int, int], echoes: int, rate: float, calibration: int, rng: np.random.Generator
) -> np.ndarray:
    """Evenly spaced whole lines along kz, as in a 2D scan, with a random offset in each echo."""
    lines = np.tile(central_block((shape[0], 1), calibration)[:, 0], (echoes, 1))
    outer = np.flatnonzero(~lines[0])
    count = max(round(rate * shape[0]) - lines[0].sum(), 1)
    for echo in lines:
        echo[outer[((np.arange(count) + rng.random()) * len(outer) / count).astype(int)]] = True
    return np.repeat(lines[:, :, None], shape[1], 2)


def radial_trajectory(size: int, echoes: int, spokes: int) -> np.ndarray:
    """Golden-angle spokes, oversampled twice: `(echo, sample, 2)` in cycles per voxel."""
    angles = np.arange(echoes * spokes).reshape(echoes, spokes, 1) * np.pi * (5**0.5 - 1) / 2
    radius = (np.arange(2 * size) - size) / (2 * size)
    points = np.stack([radius * np.cos(angles), radius * np.sin(angles)], -1)
    return points.reshape(echoes, -1, 2).astype(np.float32)


def central_block(shape: tuple[int, int], side: int) -> np.ndarray:
    block = np.zeros(shape, bool)
    starts = [n // 2 - side // 2 for n in shape]
    block[tuple(slice(max(start, 0), start + side) for start in starts)] = True
    return block


def relative_radius(shape: tuple[int, int]) -> np.ndarray:
    """Each point's distance from the centre, where 1 is the edge of k-space along each axis."""
    y, z = ((np.arange(n) - n // 2) / (n / 2) for n in shape)
    return np.hypot(y[:, None], z)


def _density(shape: tuple[int, int], rate: float) -> np.ndarray:
    falloff = 1 / (0.15 + relative_radius(shape)) ** 1.5
    return falloff * rate / falloff.mean()


def _throw_darts(
    arrival: np.ndarray, block: np.ndarray, exempt: np.ndarray, wanted: int, d_min: float
) -> tuple[np.ndarray, float]:
    """Accept darts in order of arrival, relaxing the distance until `wanted` have landed."""
    reach = int(np.ceil(d_min))
    offsets = [(y, z) for y in range(-reach, reach + 1) for z in range(-reach, reach + 1) if y or z]
    smaller = {np.hypot(*offset) for offset in offsets if np.hypot(*offset) < d_min}
    mask, distance = block.copy(), d_min
    for distance in [d_min, *sorted(smaller, reverse=True)]:
        near = [offset for offset in offsets if np.hypot(*offset) < distance]
        landed = np.zeros_like(mask)
        free = ~mask & (exempt | _least_nearby(~mask, near, reach))
        while free.any():
            # A dart lands if it is the earliest free one in its disk, as it would one at a time.
            times = np.where(free, arrival, np.inf)
            earliest = free & (exempt | (times <= _least_nearby(times, near, reach)))
            landed |= earliest
            free &= ~earliest & (exempt | _least_nearby(~earliest, near, reach))
        candidates = np.flatnonzero(landed)
        chosen = candidates[np.argsort(arrival.flat[candidates])[:wanted]]
        mask.flat[chosen] = True
        wanted -= len(chosen)
        if wanted == 0:
            break
    return mask, float(distance)


def _least_nearby(values: np.ndarray, offsets: list[tuple[int, int]], reach: int) -> np.ndarray:
    """The minimum over each point's neighbours at `offsets`; for bools, whether all are true."""
    padded, least = np.pad(values, reach, constant_values=np.inf), np.full_like(values, np.inf)
    for y, z in offsets:
        neighbours = padded[reach + y :, reach + z :][: least.shape[0], : least.shape[1]]
        np.minimum(least, neighbours, out=least)
    return least
