"""The sign of precession, which differs between scanners and which no header states.

With the wrong sign, fat's main peak fits as well as before, with water and fat swapped
everywhere. Its minor peaks lie on the wrong side, though, and that shows in the residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.fieldmap.odd_even import OddEvenPhase, fit_odd_even_phase
from admm_t2star.fieldmap.phase_errors import SmoothPhase
from admm_t2star.voxelwise.model import EchoModel, phasor
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import Sample, best_fit
from admm_t2star.water_fat.first_echo import PhaseErrors, with_first_echo

_SAMPLED, _SAMPLED_TO_CHECK = 1000, 300
# In standard errors of the mean log ratio of the two signs' residuals.
_LIKELY, CERTAIN = 2.0, 4.0


@dataclass(frozen=True)
class Precession:
    """How a scan's echoes must be corrected to match the signal model.

    Attributes:
        sign: 1 if phase grows with frequency, so that fat lags water; -1 if the echoes must be
            conjugated for that.
        certain: Whether the sign was given, or clear from the data. Without fat it never is.
        odd_even: The phase of a bipolar readout, after any conjugation; None if there is none.
        contradicted: Whether the sign was given, and the data clearly favour the other.
        first_echo: The error in the phase of the first echo, after any conjugation, or None.
    """

    sign: int
    certain: bool
    odd_even: OddEvenPhase | None
    contradicted: bool = False
    first_echo: SmoothPhase | None = None

    def phase_errors(self, shape: Sequence[int]) -> list[np.ndarray]:
        """The odd-even phase and that of the first echo, in radians on a grid `(x, y, z)`."""
        errors = (self.odd_even, self.first_echo)
        return [each.radians(shape) if each else np.zeros(shape, np.float32) for each in errors]

    def to_model(self, echoes: np.ndarray) -> np.ndarray:
        """Corrects measured `(echo, x, y, z)` echoes. They are not copied if nothing changes."""
        echoes = echoes.conj() if self.sign < 0 else echoes
        if self.first_echo:
            first = echoes[:1] * phasor(-self.first_echo.radians(echoes.shape[1:]))
            echoes = np.concatenate([first, echoes[1:]])
        return self.odd_even.remove(echoes) if self.odd_even else echoes


def find_precession(echoes: np.ndarray, model: EchoModel, sign: int | None = None) -> Precession:
    """The sign of precession and the errors of phase, together, as each can hide the other.

    Args:
        echoes: `(echo, x, y, z)` complex.
        model: A water-fat model.
        sign: 1 or -1 to override the data. If they favour neither, the sign is 1.

    Raises:
        InputError: `sign` is another number.
    """
    if sign not in (None, 1, -1):
        raise InputError(f"the sign of precession is {sign}; give 1 or -1, or leave it to the data")
    sample, grid = Sample.of(echoes, _SAMPLED), ResidualGrid(model)
    samples = {1: sample, -1: replace(sample, echoes=sample.echoes.conj())}
    found = {trial: PhaseErrors(*fit_odd_even_phase(samples[trial], grid)) for trial in samples}

    def evidence() -> float:
        return _evidence(found[1].fit.squared_residual, found[-1].fit.squared_residual)

    # If the likelier sign shows no error in the first echo, none has tipped the balance.
    likelier = sign or (-1 if evidence() < -_LIKELY else 1)
    for trial in (likelier, -likelier):
        found[trial] = with_first_echo(found[trial], samples[trial], grid)
        if not found[trial].first_echo:
            break
    if sign is not None:
        odd_even, _, first_echo = found[sign]
        return Precession(sign, True, odd_even, sign * evidence() < -CERTAIN, first_echo)
    sign = -1 if evidence() < -_LIKELY else 1
    odd_even, _, first_echo = found[sign]
    # With three echoes, an odd-even phase can make up for the wrong sign.
    is_open = len(echoes) == 3 and odd_even is not None
    return Precession(sign, abs(evidence()) > CERTAIN and not is_open, odd_even, False, first_echo)


def sign_evidence(echoes: np.ndarray, model: EchoModel) -> float:
    """The standard errors by which echoes fit better than their conjugates; see `CERTAIN`.

    Args:
        echoes: `(echo, x, y, z)` complex, without an odd-even phase.
        model: A water-fat model.
    """
    sample, grid = Sample.of(echoes, _SAMPLED_TO_CHECK).echoes, ResidualGrid(model)
    if not sample.size:
        return 0.0
    return _evidence(*(best_fit(each, grid).squared_residual for each in (sample, sample.conj())))


def _evidence(positive: np.ndarray, negative: np.ndarray) -> float:
    """The paired t statistic of two sets of squared residuals; positive if the first are less."""
    if len(positive) < 2:
        return 0.0
    noise = np.median(np.minimum(positive, negative)) + 1e-7
    ratios = np.log((negative + noise) / (positive + noise))
    return float(ratios.mean() / (ratios.std() + 1e-3) * np.sqrt(len(ratios)))
