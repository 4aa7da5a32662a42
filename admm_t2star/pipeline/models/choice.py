"""From what the user asked for, the weights and the scan to one signal model."""

import copy

from admm_t2star.data.field_strength import MHZ_PER_TESLA, imaging_frequency
from admm_t2star.data.findings import Findings, messages
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.text.field_strength import chosen_frequency
from admm_t2star.pipeline.models.exponential import ExponentialTreatment
from admm_t2star.pipeline.models.mapping import Treatment
from admm_t2star.pipeline.models.water_fat import WaterFatTreatment, spectrum_of
from admm_t2star.pipeline.models.water_fat_maps import WaterFatOptions
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.water_fat.spectrum import FatSpectrum

# Options stand for a `WaterFat` at the scan's own frequency.
GivenSignal = SignalModel | WaterFatOptions | None


def checked_signal(signal: object) -> None:
    """Refuse what is no `GivenSignal`."""
    if not isinstance(signal, GivenSignal):
        raise InputError(
            f"cannot use {signal!r} as the signal; give a signal model, such as "
            "WaterFat(field_strength=3.0)"
        )


def choose_treatment(
    given: GivenSignal, stored: SignalModel | None, scan: Scan, warnings: list[str]
) -> Treatment:
    """The signal model for a scan, with the steps around the solver that go with it.

    Args:
        given: The user's choice.
        stored: That of a weights file, which is used if there is no choice. A `WaterFat` there
            takes the frequency and the sign of precession of this scan.
        scan: With its echo times.
        warnings: Gets one if the frequency is not the scan's.

    Raises:
        InputError: Water and fat lack a field strength, or echo times that tell them apart.
    """
    if isinstance(given, WaterFatOptions) or (given is None and isinstance(stored, WaterFat)):
        signal: SignalModel = _at_the_scans_frequency(given, stored, scan, warnings)
    else:
        signal = given or stored or MonoExponential()
        if isinstance(signal, WaterFat):
            findings = Findings()
            chosen_frequency(scan.frequency, signal.frequency / MHZ_PER_TESLA, findings)
            warnings += messages(findings)
    treatment = treatment_of(signal, scan)
    treatment.check(scan)
    return treatment


def treatment_of(signal: SignalModel, scan: Scan | None = None) -> Treatment:
    """That of a signal model as it is."""
    if isinstance(signal, WaterFat):
        return WaterFatTreatment(signal)
    if type(signal) is not MonoExponential:
        return Treatment(signal)
    if scan is None:
        return ExponentialTreatment(signal)
    return ExponentialTreatment(signal, scan.frequency, scan.slices)


def _at_the_scans_frequency(
    options: WaterFatOptions | None, stored: SignalModel | None, scan: Scan, warnings: list[str]
) -> WaterFat:
    tuned = stored if isinstance(stored, WaterFat) else None
    options, frequency = options or WaterFatOptions(), scan.frequency
    if frequency is None and tuned is not None:
        frequency = tuned.frequency
        warnings.append(
            "the scan does not state its field strength, so that of the weights was used, "
            f"{frequency / MHZ_PER_TESLA:.3g} T; give --field-strength to be sure"
        )
    frequency = round(imaging_frequency(frequency=frequency), 6)
    if tuned is None or options.spectrum not in (FatSpectrum(), spectrum_of(tuned)):
        return options.signal(frequency)
    signal = copy.deepcopy(tuned)
    signal.frequency, signal.sign = frequency, options.sign
    return signal
