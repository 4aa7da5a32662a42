"""How the phases of water and fat at TE = 0 are fitted: as one, or each by itself.

Each class turns four or fewer real coefficients of a voxel into complex amplitudes.
"""

from typing import Protocol

import numpy as np

from admm_t2star.voxelwise.model import phasor, power


class Phases(Protocol):
    """Maps real coefficients `(coefficient, voxel)` to complex amplitudes `(species, voxel)`."""

    def count(self, species: int) -> int:
        """The number of coefficients."""

    def linear_fit(self, signals: np.ndarray, echoes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index `(voxel,)` of the best trial for `(echo, voxel)` echoes, and its coefficients.

        `signals` is `(trial, species, echo)` complex: the species under each trial decay.
        """

    def amplitudes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes, and their derivatives `(coefficient, species, voxel)`."""

    def polar(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Real amplitudes and their phases in radians, each `(species, voxel)`."""

    def from_polar(self, amplitudes: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """The inverse of `polar`."""


class CommonPhase:
    """Real W and F under one phase, as they are just after excitation.

    Noise can take either below zero, so the fat fraction is unbiased at 0 and 100%.
    """

    def count(self, species: int) -> int:
        return species + 1

    def linear_fit(self, signals: np.ndarray, echoes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitening = _whitening((signals.conj() @ signals.mT).real)
        projections = (whitening @ signals.conj()).astype(np.complex64) @ echoes
        squares = (projections * projections).sum(1)
        best = (power(projections).sum(1) + abs(squares)).argmax(0)
        voxels = np.arange(len(best))
        phase = np.angle(squares[best, voxels]) / 2
        whitened = (projections[best, :, voxels] * phasor(-phase)[:, None]).real
        return best, np.vstack([np.einsum("vji,vj->iv", whitening[best], whitened), phase])

    def amplitudes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turn = phasor(coefficients[-1])
        amplitudes = coefficients[:-1] * turn
        identity = np.eye(len(amplitudes), dtype=np.float32)[..., None]
        return amplitudes, np.concatenate([identity * turn, 1j * amplitudes[None]])

    def polar(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        real = coefficients[:-1]
        sign = np.where(real.sum(0) < 0, np.float32(-1), np.float32(1))
        return sign * real, np.broadcast_to(np.angle(sign * phasor(coefficients[-1])), real.shape)

    def from_polar(self, amplitudes: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return np.vstack([amplitudes, angles[0]])


class SeparatePhases:
    """Complex W and F, for scans in which the pulse or the readout has set their phases apart.

    The amplitudes are then magnitudes, so noise biases the fat fraction away from 0 and 100%.
    """

    def count(self, species: int) -> int:
        return 2 * species

    def linear_fit(self, signals: np.ndarray, echoes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitening = _whitening(signals.conj() @ signals.mT)
        projections = (whitening @ signals.conj()).astype(np.complex64) @ echoes
        best = power(projections).sum(1).argmax(0)
        whitened = projections[best, :, np.arange(len(best))]
        amplitudes = np.einsum("vji,vj->iv", whitening[best].conj(), whitened)
        return best, np.vstack([amplitudes.real, amplitudes.imag])

    def amplitudes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        real, imaginary = np.split(coefficients, 2)
        identity = np.eye(len(real), dtype=np.complex64)[..., None]
        return real + 1j * imaginary, np.concatenate([identity, 1j * identity])

    def polar(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = self.amplitudes(coefficients)[0]
        return abs(amplitudes), np.angle(amplitudes)

    def from_polar(self, amplitudes: np.ndarray, angles: np.ndarray) -> np.ndarray:
        return np.vstack([amplitudes * np.cos(angles), amplitudes * np.sin(angles)])


COMMON_PHASE, SEPARATE_PHASES = CommonPhase(), SeparatePhases()


def _whitening(normal: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(normal + 1e-12 * np.eye(normal.shape[-1])))
