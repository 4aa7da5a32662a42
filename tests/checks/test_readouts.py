import numpy as np
import pytest

from admm_t2star.checks.readouts import find_empty_readouts, find_spikes

K = np.arange(48) - 24


def energies(kspace, seed=0):
    """Three decaying echoes of one coil, under noise of 1."""
    noise = np.random.default_rng(seed).normal(size=(3, 48, 48, 2)) @ [1, 1j] / 2**0.5
    return abs(np.multiply.outer([1, 0.4, 0.1], kspace) + noise) ** 2


BLOB = 3e3 / (1 + K[:, None] ** 2 + K**2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_spikes_are_found_wherever_they_are_and_nothing_else_is(seed, axis):
    energy, rng = energies(BLOB, seed), np.random.default_rng(seed)
    assert find_spikes(energy, axis)[1] == 0
    place = (rng.integers(3), *rng.choice(np.r_[:16, 32:48], 2))
    energy[place] += 1e6
    spoiled, count = find_spikes(energy, axis)
    assert count == 1 and spoiled[place]
    # On the spike's own readout, the larger noise is dropped with it.
    assert spoiled.sum() <= (1 if axis is None else 8)
    assert axis is None or spoiled.any(axis + 1).sum() == 1


def test_the_peaks_and_nulls_of_a_phantom_are_no_faults():
    box = 1e4 * np.outer(np.sinc(K / 2), np.sinc(K / 3))
    box[34, 30] = box[14, 18] = 3e3  # a grid of rods
    for axis in (None, 0, 1):
        assert find_spikes(energies(box), axis)[1] == 0
        assert find_empty_readouts(energies(box), axis)[1] == 0


def test_neighbouring_empty_lines_are_found():
    kspace = BLOB.copy()
    kspace[:, 26:28] = 0
    empty, count = find_empty_readouts(energies(kspace), 0)
    assert count == 6 and np.array_equal(empty[0], kspace == 0)
