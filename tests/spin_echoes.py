"""Spin echoes from the Bloch equations, which share nothing with the phase graph."""

import numpy as np


def bloch_echoes(r2, degrees, spacing, count, t1=1.0):
    """Signed echoes `(count, ...)` of spins that start along x, under hard pulses about x."""
    r2, angle = (x[..., None] for x in np.broadcast_arrays(r2, np.radians(degrees)))
    spins = 2 * count + 1  # enough that no dephased state looks like an echo
    turn = 2 * np.pi * np.arange(spins) / spins
    kept, recovered = np.exp(-r2 * spacing / 2), 1 - np.exp(-spacing / 2 / t1)

    def rotated(a, b, by):
        return a * np.cos(by) - b * np.sin(by), a * np.sin(by) + b * np.cos(by)

    def half_a_spacing(x, y, z):
        return *rotated(kept * x, kept * y, turn), z + (1 - z) * recovered

    x, y, z, echoes = 1.0, 0.0, 0.0, []
    for _ in range(count):
        x, y, z = half_a_spacing(x, y, z)
        x, y, z = half_a_spacing(x, *rotated(y, z, angle))
        echoes.append(x.mean(-1))
    return np.array(echoes)


def sum_of_squares(echoes, sigma, coils=1, seed=0):
    """The magnitudes from several coils, each with noise of `sigma` in either of its parts."""
    rng = np.random.default_rng(seed)
    along = echoes + sigma * rng.normal(size=echoes.shape)
    return np.sqrt(along**2 + sigma**2 * rng.chisquare(2 * coils - 1, echoes.shape))
