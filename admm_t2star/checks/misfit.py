"""Where in k-space a solution misses the samples.

Smooth coil maps tie each sample to its neighbours. Lines from before and after a movement break
that tie, so no image fits both, and the misfit has a ridge where they meet. Noise leaves it flat,
and imperfect coil maps leave a spot in the centre.
"""

from torch import Tensor

# The share of a sample's energy that estimated coil maps may leave unexplained.
_COIL_ERROR = 1e-3
# The share of the mean sample's energy that they may spread to any other. Noise usually hides it.
_SPREAD = 1e-4
# The share of all energy beyond which the images do not explain the data.
UNEXPLAINED = 2e-3
# A position counts for no more than this, and a line has this many, so a spike makes no ridge.
_MOST, _FEWEST_POSITIONS = 20.0, 24


def line_misfit(
    squares: Tensor, energies: Tensor, mask: Tensor, noise: Tensor, unexplained: float
) -> float:
    """The misfit of the worst row or column of k-space, over what a still subject would leave.

    It is about 1 if all is well, and 0 for samples off the grid.

    Args:
        squares: `(echo, ky, kz)`, the squared misfit of each sample, summed over the coils.
        energies: `(ky, kz)`, the squared samples, summed over the echoes and the coils.
        mask: Bool `(echo, ky, kz)`, the samples that were acquired.
        noise: What noise adds to each of `squares`.
        unexplained: The share of all energy that is unexplained.
    """
    if mask.ndim != 3:
        return 0.0
    counts = mask.sum(0)
    # Wrong coil maps leave far more in every line, and a ridge must then rise well above that.
    share = 2 * unexplained if unexplained > UNEXPLAINED else _COIL_ERROR
    noise = noise.maximum(_SPREAD * energies.sum() / counts.sum())
    expected = noise * counts + share * energies
    ratios = ((squares * mask).sum(0) / (expected + 1e-30)).clamp(max=_MOST)
    means = (
        ratios.sum(axis) / counts.count_nonzero(axis).clamp(min=_FEWEST_POSITIONS)
        for axis in (0, 1)
    )
    return max(float(each.max()) for each in means)
