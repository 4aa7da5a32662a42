"""Finds spikes, and readouts that hold no signal, from the energy of the samples.

Energies are `(echo, ky, kz)`: the mean over the coils in units of the noise, and NaN where nothing
was acquired. In a 3D scan each is that of a whole readout.
"""

import warnings
from itertools import product

import numpy as np

# An object fills at most the field of view, so its k-space varies little from sample to sample. A
# spike has this many times the energy of every neighbouring sample, in all echoes.
_SPIKE, _REACH = 10.0, 2
# The largest of n random energies is exceeded F times with a chance of about n!/Fⁿ. So with few
# neighbours, a spike must stand out further, by the nth root of this.
_RARITY = 1e5
# Beside a spike on its readout, this many times is enough, since resampling spreads it.
_BESIDE_A_SPIKE = 2.0
# A spike with less than this share of the energy of all noise does no harm.
_HARMLESS = 0.01
# An empty readout has at most this energy, and its neighbours this many times more. A readout of
# a 3D scan can lie in a true null of k-space, as a whole line of a 2D scan hardly can.
_NOISE_ALONE, _EMPTY_LINE, _EMPTY_READOUT = 1.5, 10.0, 100.0


def find_spikes(energy: np.ndarray, readout_axis: int | None) -> tuple[np.ndarray, int]:
    """Bool like `energy`, the samples that spikes spoiled; and the number of readouts with one."""
    known = np.nan_to_num(energy)
    least = max(_SPIKE, _HARMLESS * np.count_nonzero(known))
    # A true peak is darker in a later echo, so the echoes are compared at one level.
    brightest = min(30, known[0].size)
    levels = np.partition(known.reshape(len(known), -1), -brightest)[:, -brightest] + 1
    gains = levels[:, None] / levels
    padded = np.pad(known, [(0, 0), (_REACH, _REACH), (_REACH, _REACH)])

    def standing_out(places: np.ndarray, factor: float) -> np.ndarray:
        """The places that exceed their neighbours within one step, or else those within two."""
        found, (largest, count) = [], np.zeros((2, len(places)))
        for reach in range(_REACH + 1):
            for steps in product(range(-reach, reach + 1), repeat=2):
                if max(map(abs, steps)) < reach:
                    continue
                echo, y, z = places.T
                others = padded[:, y + _REACH + steps[0], z + _REACH + steps[1]].T * gains[echo]
                if not any(steps if readout_axis is None else [steps[1 - readout_axis]]):
                    others[np.arange(len(echo)), echo] = 0  # the sample, or its own readout
                largest, count = np.maximum(largest, others.max(1)), count + (others > 0).sum(1)
                left = known[echo, y, z] > factor * largest  # most drop out at once
                places, largest, count = places[left], largest[left], count[left]
            limit = factor * largest * _RARITY ** (1 / count.clip(1))
            found += [places[(count > 0) & (known[*places.T] > limit)]] if reach else []
        return np.concatenate(found)

    spoiled = np.zeros(energy.shape, bool)
    places = standing_out(np.argwhere(known > least), _SPIKE)
    # The centre alone may truly stand out, if the object is uniform across the field of view.
    spoiled[*places[(places[:, 1:] != np.array(energy.shape[1:]) // 2).any(1)].T] = True
    if readout_axis is None or not spoiled.any():
        return spoiled, int(spoiled.sum())
    lines = spoiled.any(readout_axis + 1, keepdims=True)
    spoiled[*standing_out(np.argwhere(lines & (known > _NOISE_ALONE)), _BESIDE_A_SPIKE).T] = True
    return spoiled, int(lines.sum())


def find_empty_readouts(energy: np.ndarray, readout_axis: int | None) -> tuple[np.ndarray, int]:
    """Bool like `energy`, the readouts that hold only noise among bright ones; and their number.

    Without a `readout_axis`, the energies must be those of a 3D scan.
    """
    acquired, contrast, readouts = ~np.isnan(energy), _EMPTY_READOUT, energy
    if readout_axis is not None:
        total, count = (
            x.sum(readout_axis + 1, keepdims=True) for x in (np.nan_to_num(energy), acquired)
        )
        contrast, readouts = _EMPTY_LINE, total / np.where(count, count, np.nan)
    # The k-space of a real image is symmetric, and so are its true nulls.
    mirror = np.roll(readouts[:, ::-1, ::-1], [1 - n % 2 for n in readouts.shape[1:]], (1, 2))
    is_unmatched = mirror > contrast if readout_axis is None else ~(mirror <= _NOISE_ALONE)
    places = np.argwhere((readouts < _NOISE_ALONE) & is_unmatched)
    padded = np.pad(readouts, [(0, 0), (3, 3), (3, 3)], constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, (7, 7), (1, 2))[*places.T]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # there may be none
        places = places[np.nanmedian(around, (1, 2)) > contrast * _NOISE_ALONE]
    empty = np.zeros(readouts.shape, bool)
    empty[*places.T] = True
    return empty & acquired, len(places)
