"""Whether the beat of fat against water bears out the field strength that was stated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from admm_t2star.checks.fat import ENOUGH_MAGNITUDES, TissueSample, _magnitude_residuals
from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.data.findings import Findings
from admm_t2star.voxelwise.model import EchoModel, power
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import best_fit
from admm_t2star.water_fat.conditioning import MAIN_PEAK_PPM
from admm_t2star.water_fat.spectrum import FatSpectrum, water_fat_model

SAMPLED = 300
_FEWEST = 30
# The commonest come first, as even echoes give one beat at several field strengths.
_USUAL_TESLA = (1.5, 3.0, 7.0, 0.55, 0.35, 1.0, 4.7, 9.4)
_SCREENED = 50
# Within this factor, a spectrum or a temperature that is off could be taken for another field.
_DISTINCT = 1.2
_FRACTIONS, _DEPHASING = np.linspace(0, 1, 51), np.linspace(0, 2, 41)
# Factors of e by the last echo, and floors beside an S0 of 1.
_DECAYS, _FLOORS = np.geomspace(1, 30, 16), np.geomspace(0.02, 0.8, 12)
# A voxel favours one field strength if the other leaves this many times as much unexplained, and
# more than this share of its energy and this multiple of what noise leaves.
_FAR_BETTER, _LEAST_MISFIT, _ABOVE_NOISE = 4.0, 0.002, 5.0
# The share of the tissue that must favour another, and the multiple of those that favour the given.
_SHARE, _MAJORITY = 0.05, 3.0


def check_field_strength(
    samples: Sequence[TissueSample], model: EchoModel, spectrum: FatSpectrum, findings: Findings
) -> None:
    """Warns if another usual field strength fits the tissue far better. Lean tissue cannot tell.

    Args:
        samples: From `sample_tissue`, one for a volume or one for each slice.
        model: Water and fat, as they were fitted.
        spectrum: The peaks of its fat.
        findings: Gets the warning.
    """
    if sum(len(sample.inner) for sample in samples) < _FEWEST:
        return
    weight = np.concatenate([sample.weight for sample in samples]).cumsum()
    count = min(len(weight), SAMPLED)
    chosen = np.searchsorted(weight, (np.arange(count) + 0.5) / count * weight[-1])
    echoes = np.concatenate([sample.echoes for sample in samples], 1)[:, chosen]
    echoes = echoes / abs(echoes).max(0)
    echoes /= np.sqrt(power(echoes).sum(0))
    stated = _Trial.of(echoes, model)
    trials = {
        tesla: _Trial.of(echoes, water_fat_model(model.times, MHZ_PER_TESLA * tesla, spectrum))
        for tesla in _others(model.times, model.frequency)
    }
    if not (better := {tesla: each for tesla, each in trials.items() if each.rough < stated.rough}):
        return
    given = stated.misfit()
    unexplained = np.minimum(given, _misfit_without_fat(echoes, model))
    for tesla, trial in better.items():
        other = trial.misfit()
        least = max(_LEAST_MISFIT, _ABOVE_NOISE * float(np.median(other)))
        share = np.mean(unexplained > np.maximum(_FAR_BETTER * other, least))
        if share > max(_SHARE, _MAJORITY * np.mean(other > np.maximum(_FAR_BETTER * given, least))):
            findings.warn(
                "field-strength-contradicted",
                f"{share:.0%} of the tissue fits a field strength of {tesla:g} T far better than "
                f"the {model.frequency / MHZ_PER_TESLA:.3g} T that was used, so the fat fraction "
                "and R2* are likely wrong",
                "check --field-strength and the echo times",
            )
            return


def _others(times: np.ndarray, frequency: float) -> list[float]:
    """Field strengths in tesla, but not those whose slow beat could be any bend in the decay."""
    return [
        tesla
        for tesla in _USUAL_TESLA
        if abs(np.log(MHZ_PER_TESLA * tesla / frequency)) > np.log(_DISTINCT)
        and MAIN_PEAK_PPM * MHZ_PER_TESLA * tesla * times[-1] > 0.75
    ]


class _Trial(NamedTuple):
    """One field strength: a quick mean of its squared residual, and the means to the full one."""

    rough: float
    misfit: Callable[[], np.ndarray]

    @classmethod
    def of(cls, echoes: np.ndarray, model: EchoModel) -> "_Trial":
        few = echoes[:, :: -(-echoes.shape[1] // _SCREENED)]
        # Magnitudes are proof against errors of phase, but a short train has too few of them.
        if np.iscomplexobj(echoes) and len(echoes) < ENOUGH_MAGNITUDES:
            grid = ResidualGrid(model)
            plain, conjugate = grid.residuals(np.hstack([few, few.conj()])).min(1).reshape(2, -1)
            signed = echoes if plain.mean() < conjugate.mean() else echoes.conj()
            rough = min(plain.mean(), conjugate.mean())
            return cls(rough, lambda: best_fit(signed, grid).squared_residual)
        mixtures = abs(1 + _FRACTIONS[:, None] * (model.species[1] - 1))
        rough = _magnitude_residuals(few, mixtures, model).mean()
        return cls(rough, lambda: _magnitude_residuals(echoes, mixtures, model))


def _misfit_without_fat(echoes: np.ndarray, model: EchoModel) -> np.ndarray:
    """The squared residual `(voxel,)` of a decay that a noise floor or dephasing has bent."""
    times = model.times / model.times[-1]
    if len(echoes) < ENOUGH_MAGNITUDES and np.iscomplexobj(echoes):
        return np.ones(echoes.shape[1])
    shapes = np.hypot(np.exp(-_DECAYS[:, None] * times), _FLOORS[:, None, None])
    shapes = shapes.reshape(-1, len(times))
    if len(echoes) >= ENOUGH_MAGNITUDES:  # a sinc would fit fewer, whatever they are
        shapes = np.vstack([shapes, abs(np.sinc(_DEPHASING[:, None] * times))])
    return _magnitude_residuals(echoes, shapes, model)
