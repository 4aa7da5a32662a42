"""What `separate` returns."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.water_fat.precession import Precession


@dataclass(frozen=True, kw_only=True)
class WaterFatMaps:
    """Maps `(x, y, z)` in single precision, finite, and zero where all echoes are zero.

    Attributes:
        water: W at TE = 0 in the units of the echoes. Noise can take it below zero.
        fat: F at TE = 0, in the same units.
        fat_fraction: F / (W + F) in percent. Noise takes it a little beyond 0 and 100.
        r2star: 1/s, shared by water and fat.
        field_hz: ψ, unwrapped, and positive where the field is above the imaging frequency's.
            None for magnitudes.
        phases: `(2, x, y, z)` radians, of water and fat at TE = 0; zero for magnitudes.
        residual: The norm of the fit's residual over that of the echoes.
        r2star_uncertainty: The half-width in 1/s of a 90% interval.
        fat_fraction_uncertainty: The half-width in percent of a 90% interval.
        signal: Bool, the voxels that are not air.
        ambiguous: Bool, the regions that may be swapped.
        noise: The deviation of a real or an imaginary part, in the units of the echoes.
        fat_lead: Radians by which fat leads water at TE = 0, if that gave each a phase of its own.
        precession: The sign of precession and the errors of phase; None for magnitudes.
    """

    water: np.ndarray
    fat: np.ndarray
    fat_fraction: np.ndarray
    r2star: np.ndarray
    field_hz: np.ndarray | None
    phases: np.ndarray
    residual: np.ndarray
    r2star_uncertainty: np.ndarray
    fat_fraction_uncertainty: np.ndarray
    signal: np.ndarray
    ambiguous: np.ndarray
    noise: float
    fat_lead: float | None
    precession: Precession | None

    def in_signal(self) -> list[np.ndarray]:
        """W + F, the fat fraction, the residual and the ambiguous mask, outside air."""
        volumes = (self.water + self.fat, self.fat_fraction, self.residual, self.ambiguous)
        return [values[self.signal] for values in volumes]
