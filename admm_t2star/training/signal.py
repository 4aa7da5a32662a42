"""The signal model of a training run, as the Hydra override that it amounts to."""

from collections.abc import Sequence
from typing import Any

from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.pipeline.api import EchoTimes, Source, open_scan
from admm_t2star.pipeline.models.mapping import GivenSignal, mapping_of
from admm_t2star.training.data import scan_sources


def signal_overrides(
    signal: GivenSignal, scans: Sequence[Source], echo_times: EchoTimes, reading: dict[str, Any]
) -> list[str]:
    """No override for None, and otherwise one that sets `model.signal`.

    The arguments are those of `train`. A model that needs an imaging frequency takes it from the
    `field_strength` in `reading`, or else from the first scan.
    """

    def frequency() -> float:
        tesla = reading.get("field_strength")
        if not scans or tesla is not None:
            return imaging_frequency(tesla)
        stated = open_scan(scan_sources(scans)[0], echo_times, **reading).frequency
        return imaging_frequency(frequency=stated)

    if signal is None:
        return []
    config = mapping_of(signal).config(frequency)
    return [f"+model.signal={{{', '.join(f'{key}: {x}' for key, x in config.items())}}}"]
