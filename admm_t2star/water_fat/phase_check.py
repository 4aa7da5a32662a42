"""Whether water and fat share a phase at TE = 0 in a scan.

They do in principle. But an echo time that is not counted from the pulse's true centre, or a
readout that displaces fat, sets them apart, and one phase then biases R2* in mixed voxels.
"""

import numpy as np

from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.phases import COMMON_PHASE, SEPARATE_PHASES, Phases
from admm_t2star.voxelwise.voxel_fit import fit_voxels

_FEWEST_MIXED = 30
_MIXED_PERCENT = 20
# Radians between water and fat in mixed voxels, and the standard errors that this must exceed.
_APART, _SIGNIFICANT = 0.15, 4.0


def choose_phases(
    echoes: np.ndarray, model: EchoModel, field_hz: np.ndarray, noise: float
) -> tuple[Phases, float]:
    """One phase for water and fat, unless mixed voxels agree that the two differ.

    Args:
        echoes: `(echo, voxel)` complex, a sample of tissue, as `fit_voxels` takes them.
        model: A water-fat model.
        field_hz: `(voxel,)` Hz, from `search_field`.
        noise: The deviation of a real or an imaginary part, in the units of the echoes.

    Returns:
        The `phases` to give to `fit_voxels`, and the phase in radians by which fat leads water.
    """
    fit = fit_voxels(echoes, model, field_hz, phases=SEPARATE_PHASES)
    # Noise must not have made the mixture, as it can where the decay is fast.
    lesser = np.minimum(fit.fat_fraction, 100 - fit.fat_fraction)
    mixed = lesser > np.maximum(_MIXED_PERCENT, 3 * noise * fit.fraction_deviation)
    if mixed.sum() < _FEWEST_MIXED:
        return COMMON_PHASE, 0.0
    turns = np.exp(1j * (fit.phases[1] - fit.phases[0])[mixed])
    lead = float(np.angle(turns.mean()))
    significant = abs(turns.imag.mean()) > _SIGNIFICANT * turns.imag.std() / np.sqrt(len(turns))
    return SEPARATE_PHASES if significant and abs(lead) > _APART else COMMON_PHASE, lead
