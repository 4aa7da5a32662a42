"""Why the tissue of a whole scan does not follow one exponential: an echo's gain, or fat.

Either can pass for the other, and for echoes in the wrong order. So they are weighed here together,
and the warnings that the cause explains are withdrawn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from admm_t2star.checks.fat import TissueSample, check_fat, misfits_of_curve, pooled
from admm_t2star.data.findings import Findings
from admm_t2star.water_fat.spectrum import water_fat_model

# The logarithm of the least gain that is told from the ordinary bend of a decay. Three echoes
# cannot measure that bend, so their middle one must be off by more.
_LEAST_GAIN, _LEAST_OF_THREE = 0.06, 0.08
# The other echoes must follow an exponential to within this share of the gain.
_OTHERS = 1 / 3
# Echoes below this share of the brightest may lie in the noise floor, and are not judged.
_FAINTEST = 0.15
# Equal parts of water and fat are brighter by at least this factor once they are more in phase.
_IN_PHASE = 1.2
# Tissue that brightens by less may merely not decay.
_RISE = 1.03
_OF_ORDER = {"rising-echo", "no-decay"}
# The share of a decay's energy that the grid of fat fractions may miss.
_EXACT = 2e-4


class Gain(NamedTuple):
    """An echo that is brighter or darker by one factor in all tissue.

    Attributes:
        echo: Its index.
        factor: Its magnitude over what the other echoes imply.
        among: How many echoes were judged. Of three, any one may be at fault.
    """

    echo: int
    factor: float
    among: int

    def of_each(self, count: int) -> np.ndarray:
        """The gain of each of `count` echoes."""
        return np.where(np.arange(count) == self.echo, self.factor, 1)


def check_decays(
    samples: Sequence[TissueSample],
    echo_times: np.ndarray,
    frequency: float | None,
    findings: Findings,
) -> None:
    """Warns of an echo at another gain, or of fat. Call it after the checks of the slices.

    Args:
        samples: From `sample_tissue`, one for a volume or one for each slice.
        echo_times: `(echo,)` seconds.
        frequency: The imaging frequency in MHz, if it is known.
        findings: Gets the verdicts, and loses those that they explain.
    """
    if (sample := pooled(samples)) is None:
        return
    magnitudes, codes = abs(sample.echoes), {each.code for each in findings}
    curve, gain = magnitudes.mean(1), find_gain(magnitudes, echo_times)
    in_phase = frequency and _in_phase_echo(curve, echo_times, frequency, gain)
    if in_phase and curve[in_phase] > _RISE * curve[in_phase - 1] and codes & _OF_ORDER:
        for code in _OF_ORDER:
            findings.withdraw(code)
        findings.warn(
            "fat",
            f"water and fat are more in phase in echo {in_phase + 1} than in the one before, and "
            "the tissue brightens as if it held fat, so R2* is wrong",
            "use --signal water-fat" if len(curve) > 2 else "acquire three or more echoes",
        )
    else:
        # Fat must then explain more than the gain does, unless its known beat explains the gain.
        gains = gain.of_each(len(curve)) if gain and not in_phase else None
        check_fat([sample], echo_times, frequency, findings, gains)
    if gain and not any(each.code == "fat" for each in findings):
        _warn_of_gain(gain, findings)
    if any(each.code in ("fat", "echo-gain") for each in findings):
        findings.withdraw("poor-fit")


def find_gain(magnitudes: np.ndarray, echo_times: np.ndarray) -> Gain | None:
    """The one echo of `(echo, voxel)` without which the others follow an exponential, if any."""
    levels = np.median(magnitudes, 1)
    count = int(np.flatnonzero(levels >= _FAINTEST * levels.max())[-1]) + 1
    if count < 3 or not levels[:count].all():
        return None
    logs = np.log(np.maximum(magnitudes[:count], 1e-3 * levels[:count, None]))
    times = (echo_times[:count] - echo_times[0]) / (echo_times[count - 1] - echo_times[0])
    typical = np.median(logs - logs.mean(0), 1)

    def others_miss(echo: int) -> float:
        return np.delete(_departures(typical, times, echo, 1), echo).std()

    echo = min(range(count), key=others_miss) if count > 3 else 1
    low, size, high = np.percentile(_departures(logs, times, echo, 1)[echo], [25, 50, 75])
    # Fat and dephasing differ from voxel to voxel, and a gain does not. Of three echoes, that is
    # all that tells them apart.
    if high - low > (1.5 if count == 3 else 2.5) * abs(size):
        return None
    # Where the signal is gone after the first echo, the flat noise floor fits any line.
    first_too_bright = size < 0 if count == 3 else size > 0 and echo == 0
    if first_too_bright and typical[1] - typical[-1] < abs(size) / 2:
        return None
    # Two echoes that changed places follow an exponential once they are sorted.
    ordered = np.sort(typical)[::-1]
    if _departures(ordered, times, None, 1).std() < max(others_miss(echo), _LEAST_GAIN / 5):
        return None
    if count == 3:
        # A noise floor or a poor shim bends a decay in proportion to its depth.
        found = abs(size) > max(_LEAST_OF_THREE, 0.1 * (typical[0] - typical[-1]))
    else:
        # It must also stand out from a decay that bends.
        bent = np.median(_departures(logs, times, echo, 2)[echo])
        found = min(abs(size), bent * np.sign(size)) > max(_LEAST_GAIN, others_miss(echo) / _OTHERS)
    return Gain(echo, float(np.exp(size)), count) if found else None


def _departures(logs: np.ndarray, times: np.ndarray, echo: int | None, degree: int) -> np.ndarray:
    """`logs` `(echo, ...)` less the polynomial in time that fits all echoes but `echo`."""
    basis, others = np.vander(times, degree + 1), np.arange(len(times)) != echo
    return logs - basis @ np.linalg.pinv(basis[others]) @ logs[others]


def _in_phase_echo(
    curve: np.ndarray, echo_times: np.ndarray, frequency: float, gain: Gain | None
) -> int | None:
    """The echo that fat brightens most, if fat explains the mean decay as well as any `gain`."""
    model = water_fat_model(echo_times, frequency)
    equal_parts = abs(1 + model.species[1])
    brighter = np.flatnonzero(equal_parts[1:] > _IN_PHASE * equal_parts[:-1]) + 1
    plain, fatty = misfits_of_curve(curve, model)
    otherwise = plain / 5
    if gain and gain.among > 3:
        otherwise = misfits_of_curve(curve / gain.of_each(len(curve)), model)[0]
    if not len(brighter) or fatty > max(otherwise, _EXACT):
        return None
    return int(max(brighter, key=lambda echo: curve[echo] / curve[echo - 1]))


def _warn_of_gain(gain: Gain, findings: Findings) -> None:
    change = f"{abs(gain.factor - 1):.0%} {'brighter' if gain.factor > 1 else 'darker'}"
    suspect = "it" if gain.among > 3 else "the first echo, the second or the third"
    findings.warn(
        "echo-gain",
        f"echo {gain.echo + 1} is {change} throughout the tissue than the other echoes imply, as "
        f"if {suspect} had another gain, which biases R2*",
        "check the receiver's gain and each echo's scaling, and rescale that echo or leave it out",
    )
    if gain.among > 3:
        findings.withdraw("rising-echo")
