"""The signal model of a training run, as the Hydra override that it amounts to."""

from collections.abc import Sequence
from typing import Any

from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.errors import InputError
from admm_t2star.pipeline.api import EchoTimes, Source, open_scan
from admm_t2star.pipeline.models.choice import GivenSignal
from admm_t2star.pipeline.models.water_fat import spectrum_of
from admm_t2star.pipeline.models.water_fat_maps import WaterFatOptions
from admm_t2star.solvers.signals.mono_exponential import MonoExponential
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.training.data import scan_sources
from admm_t2star.water_fat.spectrum import FatSpectrum


def signal_overrides(
    signal: GivenSignal, scans: Sequence[Source], echo_times: EchoTimes, reading: dict[str, Any]
) -> list[str]:
    """No override for None, and otherwise one that sets `model.signal`.

    Args:
        signal: One exponential, a `WaterFat`, or the options of one. These take their frequency
            from the `field_strength` in `reading`, or else from the first scan.
        scans: As in `train`.
        echo_times: Likewise.
        reading: Likewise.
    """
    if signal is None:
        return []
    if type(signal) is MonoExponential:
        return ["+model.signal={_target_: admm_t2star.MonoExponential}"]
    if isinstance(signal, WaterFatOptions):
        stated = None
        if scans and reading.get("field_strength") is None:
            stated = open_scan(scan_sources(scans)[0], echo_times, **reading).frequency
        signal = signal.signal(imaging_frequency(reading.get("field_strength"), stated))
    if type(signal) is not WaterFat:
        raise InputError(
            "train builds a signal model of your own from the config; give it as the override "
            "+model.signal._target_=my_module.MySignal"
        )
    settings, peaks = [f"frequency: {signal.frequency:.6f}"], spectrum_of(signal)
    if peaks != FatSpectrum():
        settings += [f"ppm: {list(peaks.ppm)}", f"shares: {list(peaks.shares)}"]
    if signal.sign is not None:
        settings.append(f"sign: {signal.sign}")
    return [f"+model.signal={{_target_: admm_t2star.WaterFat, {', '.join(settings)}}}"]
