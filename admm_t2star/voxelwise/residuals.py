"""The least residual of each voxel at each field on a grid.

Given ψ and R2*, the amplitudes and their common phase have a closed form, so the residual is the
voxel's energy less that of a projection. R2* is searched on a grid.
"""

import numpy as np

from admm_t2star.voxelwise.model import EchoModel, power

# Grid steps in radians of phase, or in nepers of decay, over the spread of the echo times. Half a
# step of the field's grid costs 1% of a voxel's energy.
_FIELD_STEP, _DECAY_STEP = 0.2, 0.1
# Uneven echoes have no period, so their grid spans at least this field on either side of zero.
_REACH_PPM = 8.0
_ENTRIES_IN_CACHE = 2**15


class ResidualGrid:
    """The grids of ψ and R2* for a model, and the projections onto its signals.

    Args:
        model: The signal model.
        widened: A factor on the span of the fields, if they have no period.

    Attributes:
        model: The signal model.
        fields: `(label,)` Hz, evenly spaced about zero. They span one period if there is one.
        step: Their spacing in Hz.
        rates: `(rate,)` R2* in 1/s.
    """

    def __init__(self, model: EchoModel, widened: float = 1.0) -> None:
        times = model.times
        reach = max(_REACH_PPM * model.frequency, 1.25 / np.diff(times).mean())
        span = model.period or 2 * widened * reach
        count = int(np.ceil(span * 2 * np.pi * times.std() / _FIELD_STEP))
        self.model, self.step = model, float(span / count)
        self.fields = (np.arange(count) - count // 2) * self.step
        self.rates = model.decay_rates(_DECAY_STEP)

        decayed = model.species * np.exp(-self.rates[:, None, None] * times)
        decayed /= np.linalg.norm(decayed, axis=2, keepdims=True)
        self._cosine = (decayed[:, 0].conj() * decayed[:, -1]).real.sum(1).astype(np.float32)
        if len(model.species) == 2:
            # Under real coefficients, the sum and the difference of unit vectors are orthogonal.
            decayed = np.array([[1, 1], [1, -1]]) @ decayed
            decayed /= np.linalg.norm(decayed, axis=2, keepdims=True) + 1e-12
        turns = np.exp(2j * np.pi * self.fields[:, None] * times)
        bases = (decayed[:, :, None] * turns).conj()
        rows = [
            np.concatenate(row, -1) for row in ((bases.real, -bases.imag), (bases.imag, bases.real))
        ]
        self._bases = np.stack(rows, 2).astype(np.float32)

    def residuals(self, echoes: np.ndarray) -> np.ndarray:
        """The share `(voxel, label)` of its energy that each voxel leaves unexplained.

        Args:
            echoes: `(echo, voxel)` complex.
        """
        unit = echoes / np.sqrt(power(echoes).sum(0) + 1e-30)
        parts = np.concatenate([unit.real, unit.imag]).astype(np.float32)
        table = np.empty((parts.shape[1], len(self.fields)), np.float32)
        chunk = max(_ENTRIES_IN_CACHE // len(self.fields), 1)
        for first in range(0, len(table), chunk):
            some = np.ascontiguousarray(parts[:, first : first + chunk])
            explained = np.zeros((len(self.fields), some.shape[1]), np.float32)
            for bases, cosine in zip(self._bases, self._cosine, strict=True):
                np.maximum(explained, _explained(bases @ some, cosine), out=explained)
            table[first : first + chunk] = 1 - _with_true_peaks(explained).T
        return table

    def deepest_minima(self, echoes: np.ndarray) -> np.ndarray:
        """The fields `(2, voxel)` in Hz of the two lowest minima for `(echo, voxel)` echoes."""
        table = self.residuals(echoes)
        table += (table > np.roll(table, 1, 1)) | (table > np.roll(table, -1, 1))
        return self.fields[table.argpartition(1, 1)[:, :2].T]


def _explained(projections: np.ndarray, cosine: np.float32) -> np.ndarray:
    """The energy of the best mixture with W, F ≥ 0, from `(basis, real or imaginary, ...)`.

    A mixture at an angle α from the first basis vector explains mean + p cos 2α + q sin 2α. Water
    and fat lie at cos 2α = `cosine`, which bounds α.
    """
    energies = np.einsum("bp...,bp...->b...", projections, projections)
    if len(projections) == 1:
        return energies[0]
    q = abs(np.einsum("p...,p...->...", *projections))
    p = (energies[0] - energies[1]) / 2
    free = np.sqrt(p * p + q * q)
    bounded = p * cosine + q * np.sqrt(max(1 - cosine**2, np.float32(0)))
    return energies[1] + p + bounded + (free - bounded) * (p >= free * cosine)


def _with_true_peaks(values: np.ndarray) -> np.ndarray:
    """Raises each local maximum of `(label, voxel)` to that of a parabola through its neighbours.

    The grid alone would miss it by more than tells water from fat in a short train of echoes.
    """
    rise, fall = values - np.roll(values, 1, 0), values - np.roll(values, -1, 0)
    peaks = np.flatnonzero((rise > 0) & (fall >= 0))
    rise, fall = rise.take(peaks), fall.take(peaks)
    # The ends of a grid without a period are no neighbours, so the gain is bounded.
    values.ravel()[peaks] += np.minimum(
        (rise - fall) ** 2 / (8 * (rise + fall)), _FIELD_STEP**2 / 4
    )
    return values
