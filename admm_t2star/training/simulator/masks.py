"""The masks of research sequences and of product scanners, drawn at random."""

import numpy as np

from admm_t2star.operators.fourier import grid_radius
from admm_t2star.sampling.masks import PATTERNS, central_block, line_mask, poisson_disk
from admm_t2star.simulation.space import mostly_low

# Steps along ky and kz, and the shift of kz from one line to the next.
_LATTICES = [(2, 1, 0), (3, 1, 0), (4, 1, 0), (4, 1, 0), (2, 2, 0), (2, 2, 1), (1, 3, 1), (1, 4, 2)]
_LATTICES += [(3, 2, 1), (2, 4, 2), (3, 3, 1)]


def random_mask(
    size: tuple[int, ...],
    rates: tuple[float, float],
    coils: int,
    centre: int,
    rng: np.random.Generator,
    lines: float = 0.15,
) -> np.ndarray:
    """A bool mask of shape `size`, `(echo, ky, kz)`. Most have a full centre of side `centre`.

    `lines` is the share of masks that consist of whole lines, as 2D scans acquire them.
    """
    echoes, shape, kind = size[0], (size[1], size[2]), rng.random()
    rate = mostly_low(rng, rates, 1.6 if coils > 4 else 0.7)
    if rng.random() < lines:
        mask = _lines(shape, echoes, coils, centre, rng)
    elif kind < 0.09 and coils > 2:
        mask = np.tile(_lattice(shape, coils, centre, rng), (echoes, 1, 1))
    else:
        nearly_full = kind > 0.93
        mask = poisson_disk(
            shape,
            echoes,
            rng.uniform(0.55, 1) if nearly_full else max(rate, (centre + 1) ** 2 / np.prod(shape)),
            d_min=0 if nearly_full else rng.choice([0, 2, 2, 2]),
            calibration=centre,
            pattern=PATTERNS[rng.choice([0, 1, 1, 1, 2])],
            variable_density=rng.random() < 0.3,
            seed=rng,
        ).mask
    if rng.random() < 0.12:
        mask &= grid_radius(shape).numpy() <= 0.5
    if rng.random() < 0.08:  # partial Fourier
        mask[:, : round(shape[0] * rng.choice([0.125, 0.25]))] = False
    return np.ascontiguousarray(mask.swapaxes(1, 2) if rng.random() < 0.5 else mask)


def _lines(
    shape: tuple[int, int], echoes: int, coils: int, centre: int, rng: np.random.Generator
) -> np.ndarray:
    """Whole lines, evenly spaced or at random, and mostly the same at each echo."""
    rate, kind = rng.uniform(0.17 if coils > 4 else 0.3, 0.5), rng.random()
    rate, offsets = max(rate, (centre + 4) / shape[0]), np.arange(shape[0]) - shape[0] // 2
    if kind < 0.2:
        return line_mask(shape, echoes, rate, centre, rng)
    kept = central_block((shape[0], 1), centre // 2 * 2)[:, 0]
    if kind < 0.45:
        kept |= offsets % rng.integers(2, 7 if coils > 4 else 4) == 0
    else:
        width, steepness = shape[0] * rng.uniform(0.1, 0.4), rng.uniform(0, 3)
        odds = ~kept * (1 + np.abs(offsets) / width) ** -steepness
        count = round(rate * shape[0]) - kept.sum()
        kept[rng.choice(shape[0], count, replace=False, p=odds / odds.sum())] = True
    return np.tile(kept[:, None], (echoes, 1, shape[1]))


def _lattice(
    shape: tuple[int, int], coils: int, centre: int, rng: np.random.Generator
) -> np.ndarray:
    """GRAPPA or CAIPIRINHA. With a separate reference scan, the centre is not filled in."""
    possible = [steps for steps in _LATTICES if steps[0] * steps[1] <= max(coils / 2, 2)]
    along_y, along_z, shift = possible[rng.integers(len(possible))]
    y, z = (np.arange(n) - n // 2 for n in shape)
    y = y[:, None]
    mask = (y % along_y == 0) & ((z - shift * (y // along_y)) % along_z == 0)
    if along_y * along_z <= 4 and rng.random() < 0.45:
        return mask
    whole_lines = along_z == 1
    return mask | ((np.abs(y + 0.5) < centre / 2) & (whole_lines | (np.abs(z + 0.5) < centre / 2)))
