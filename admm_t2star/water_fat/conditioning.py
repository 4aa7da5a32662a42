"""Whether a scan's echo times can tell fat from water."""

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.voxelwise.magnitude_fit import fit_magnitudes
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.voxel_fit import fit_voxels

_FRACTIONS = np.array([0.05, 0.15, 0.3, 0.45], np.float32)
# Limits on `noise_amplification`. It is about 1 at the best echo times, and 3.5 to 15 for echoes
# in phase, where only fat's minor peaks keep it finite. Magnitudes raise it by about half.
_MOST_WITH_PHASE, _MOST_WITHOUT = 3.2, 5.0
MAIN_PEAK_PPM = 3.4


def noise_amplification(model: EchoModel, has_phase: bool = True) -> float:
    """The Cramér-Rao bound on the fat fraction, times the SNR of all echoes together.

    It is the median over mixtures without decay, with the field and R2* unknown.

    Args:
        model: A water-fat model.
        has_phase: Whether the echoes are complex, and not magnitudes.
    """
    zeros = np.zeros_like(_FRACTIONS)
    echoes = model.echoes(np.stack([1 - _FRACTIONS, _FRACTIONS]), zeros, zeros)
    fit = fit_voxels(echoes, model, zeros) if has_phase else fit_magnitudes(abs(echoes), model)
    return float(np.median(fit.fraction_deviation) / 100 * np.sqrt(len(echoes)))


def check_echo_times(model: EchoModel, has_phase: bool = True) -> None:
    """Refuse echoes that leave the fat fraction undetermined. Arguments as `noise_amplification`.

    Raises:
        InputError: The echoes are too few, or their times amplify noise too much.
    """
    # Five real unknowns, or three from magnitudes, and one measurement more to show the noise.
    count, fewest = len(model.times), 3 if has_phase else 4
    if count < fewest:
        raise InputError(
            f"{count} echoes are too few to separate water and fat with R2*; give at least 3 with "
            "their phase or 4 without, or fit one exponential"
        )
    amplification = noise_amplification(model, has_phase)
    if not amplification < (_MOST_WITH_PHASE if has_phase else _MOST_WITHOUT):
        cycle = 1e3 / (MAIN_PEAK_PPM * model.frequency)
        raise InputError(
            f"echoes at {', '.join(f'{1e3 * time:.3g}' for time in model.times)} ms cannot tell "
            f"fat from water at {model.frequency:.4g} MHz, where the two are in phase every "
            f"{cycle:.2g} ms; check the field strength, space the echoes by about "
            f"{0.4 * cycle:.2g} ms, or fit one exponential"
        )
