"""Whether the echoes, or the weightings, show the anatomy in the same place.

Small patches of one image are searched for in the next, so a rotation and an organ that moved
alone are found as well as a shift. Edges are compared, since contrast changes from image to image.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.voxelwise.sample import sample_indices

# The side of a patch, and how far it is searched for: in its slice, and across slices.
_SIDE, _REACH, _SLICES = 20, 6, 2
_PATCHES = 32
# The search is repeated on a grid of about this size, which reaches further.
_COARSE = 64
# A shift suits a patch if the edges then correlate by this much, and it removes this share of the
# mismatch 1 - r², and at least this much of it.
_FOUND, _BETTER, _LEAST_GAIN = 0.75, 0.5, 0.08
# How many patches must have moved alike, or else in any way, as in a rotation. Where the contrast
# changes, an edge may match another, but each patch then has a shift of its own.
_ALIKE, _ANY_WAY = _PATCHES // 6, _PATCHES * 2 // 5
# A bipolar readout displaces fat in odd and even echoes by up to this many voxels.
_CHEMICAL_SHIFT = 2


def check_echoes_align(magnitude: np.ndarray, findings: Findings) -> None:
    """Warns of echoes in `(echo, x, y, z)` that lie elsewhere than the one before."""
    images = list(magnitude)
    moved = _shifts(images, [(n, n + 1) for n in range(len(images) - 1)])
    if not moved:
        return
    # One echo that moved also lies apart from both its neighbours.
    is_slight = max(moved.values()) <= (_CHEMICAL_SHIFT if len(moved) > 2 else 1)
    if is_slight and not _shifts(images, [(n, n + 2) for n in range(len(images) - 2)]):
        findings.note(
            "odd-even-shift",
            f"odd and even echoes lie {_apart(moved)}, as fat does under a bipolar readout",
            "if the subject moved, register the echoes",
        )
        return
    pairs = ", ".join(f"{one + 1} and {other + 1}" for one, other in moved)
    findings.warn(
        "echo-moved",
        f"the anatomy moved between echoes {pairs}, which lie {_apart(moved)}, so the rate of "
        "decay is wrong near edges",
        "register the echoes, or leave out those that moved",
    )


def check_weightings_align(first_echoes: Mapping[str, np.ndarray], findings: Findings) -> None:
    """Warns of weightings whose first echo `(x, y, z)` lies elsewhere than the first one's."""
    labels = list(first_echoes)
    if moved := _shifts(list(first_echoes.values()), [(0, n) for n in range(1, len(labels))]):
        findings.warn(
            "weighting-moved",
            f"the anatomy moved between the weighting {labels[0]} and "
            f"{', '.join(labels[n] for _, n in moved)}, which lie {_apart(moved)}, so the maps mix "
            "different tissues near edges",
            "register the weightings, or fit one alone with --series",
        )


def _apart(moved: Mapping[tuple[int, int], float]) -> str:
    return f"about {max(moved.values()):.0f} voxel(s) apart"


def _shifts(
    images: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]]
) -> dict[tuple[int, int], float]:
    """The typical shift in voxels, for those `pairs` of indices into `images` that have one."""
    axis = min((2, 1, 0), key=images[0].shape.__getitem__)
    stacks = [np.moveaxis(image, axis, 0) for image in images]
    slices, *plane = stacks[0].shape
    moved: dict[tuple[int, int], float] = {}
    if not pairs or min(plane) < _SIDE:
        return {}
    step = max(max(plane) // _COARSE, 1)
    centres = _edge_voxels(stacks[0], step)
    coarse = (max(2 * slices // _COARSE, 1), step, step)
    for steps in map(np.array, dict.fromkeys([coarse, (1, 1, 1)])):
        patches = {n: _edges(stacks[n], centres, steps, 0, 0) for n in np.unique(pairs)}
        for one, other in pairs:
            # No shift can help a patch that matches already, as most do.
            doubtful = _correlations(patches[one], patches[other]).ravel() ** 2 < 1 - _LEAST_GAIN
            if doubtful.sum() < _ALIKE:
                continue
            margins = (_REACH, min(_SLICES, slices - 1))
            around = _edges(stacks[other], centres[:, doubtful], steps, *margins)
            shift = _common_shift(_correlations(patches[one][doubtful], around))
            if shift.any():
                # The fine grid tells the length better, unless the shift is beyond its reach.
                is_beyond = abs(shift[0]) >= _SLICES or abs(shift).max() >= _REACH
                least = moved.get((one, other), 0.0) * is_beyond
                moved[one, other] = max(float(np.linalg.norm(shift * steps)), least)
    return dict(sorted(moved.items()))


def _edge_voxels(stack: np.ndarray, step: int) -> np.ndarray:
    """Indices `(3, patch)` into `(slice, y, z)`, drawn from the steepest tenth of a coarse grid."""
    every = -(-len(stack) // _PATCHES)
    coarse = stack[every // 2 :: every, ::step, ::step]
    steepness = np.abs(np.gradient(coarse, axis=(1, 2))).sum(0)
    chosen = sample_indices(steepness >= np.quantile(steepness, 0.9), _PATCHES)
    return np.array(chosen) * [[every], [step], [step]] + [[every // 2], [0], [0]]


def _edges(
    stack: np.ndarray, centres: np.ndarray, steps: np.ndarray, reach: int, slices: int
) -> np.ndarray:
    """The root of the gradient's size `(patch, slice, y, z)` in patches with these margins."""
    within = np.arange(_SIDE + 2 * reach + 3) - _SIDE // 2 - reach - 1
    offsets = np.ix_(np.arange(-slices, slices + 1), within, within)
    values = stack[
        tuple(
            (centre[:, None, None, None] + step * offset).clip(0, size - 1)
            for centre, step, offset, size in zip(centres, steps, offsets, stack.shape, strict=True)
        )
    ]
    values /= values.max((1, 2, 3), keepdims=True) + np.float32(1e-30)
    values = values[..., 1:, :] + values[..., :-1, :]
    values = values[..., 1:] + values[..., :-1]
    down = values[..., 2:, 1:-1] - values[..., :-2, 1:-1]
    across = values[..., 1:-1, 2:] - values[..., 1:-1, :-2]
    return np.sqrt(np.sqrt(down**2 + across**2))  # so that weak edges count too


def _correlations(patches: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Each patch's correlation coefficient `(patch, slice, y, z)` at each shift within `around`."""
    size, count = around.shape[-2:], around.shape[-1] - _SIDE + 1
    patches = patches - patches.mean((-2, -1), keepdims=True)
    spectra = np.fft.rfft2(around) * np.fft.rfft2(patches, size).conj()
    products = np.fft.irfft2(spectra, size)[..., :count, :count]
    window = np.tri(count, size[0], _SIDE - 1, np.float32) - np.tri(count, size[0], -1, np.float32)
    sums, squares = (window @ values @ window.T for values in (around, around**2))
    spread = (squares - sums**2 / _SIDE**2) * (patches**2).sum((-2, -1), keepdims=True)
    return products / np.sqrt(spread.clip(0) + 1e-2)


def _common_shift(correlations: np.ndarray) -> np.ndarray:
    """The shift `(3,)` that suits most patches; zeros if too few have moved."""
    shape = correlations.shape[1:]
    matches = correlations.reshape(len(correlations), -1).clip(0) ** 2
    unmoved = matches[:, [matches.shape[1] // 2]]
    least = unmoved + np.maximum(_BETTER * (1 - unmoved), _LEAST_GAIN)
    suits = matches > np.maximum(least, _FOUND**2)
    if suits.sum(0).max() < _ALIKE and suits.any(1).sum() < _ANY_WAY:
        return np.zeros(3)
    best = np.unravel_index((matches * suits).sum(0).argmax(), shape)
    return np.array(best) - np.array(shape) // 2
