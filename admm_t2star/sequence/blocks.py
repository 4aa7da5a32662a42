"""The scan as a Pulseq sequence. Importing pypulseq is slow, so import this module late."""

import math
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from admm_t2star.sequence.gradients import GAMMA, Lobe
from admm_t2star.sequence.plan import Design
from admm_t2star.sequence.prescription import Prescription
from admm_t2star.sequence.timing import (
    ADC_DEAD_TIME,
    NOISE_READOUTS,
    RF_DEAD_TIME,
    RF_RINGDOWN,
    SLAB_TIME_BANDWIDTH,
)

_SPOILING_DEGREES = 117
_HAMMING = 0.46
# The TRID of each kind of segment.
_NOISE_SEGMENT, _DUMMY_SEGMENT, _IMAGING_SEGMENT = 1, 2, 3
# Hz/m in place of 0. A zero gradient would be dropped, but a segment's TRs need the same events.
_NEARLY_ZERO = 1e-4


def write_sequence(path: Path, design: Design) -> None:
    """Writes the noise scan, the dummy TRs, and then the TRs that acquire."""
    scan, timing = design.prescription, design.timing
    player = _Player(design)
    player.noise_scan()
    for _ in range(timing.dummies):
        player.repetition(0, acquire=False)
    for train in range(len(design.order)):
        player.repetition(train)
    definitions = {
        "Name": "admm_t2star",
        "FOV": scan.field_of_view.tolist(),
        "Matrix": list(scan.size),
        "TE": list(scan.echo_times),
        "TR": timing.repetition_time,
        "ReadoutOversamplingFactor": int(scan.oversampling),
        "kSpaceCenterLine": scan.plane[0] // 2,
        "kSpaceCenterPartition": scan.plane[1] // 2,
    }
    for name, value in definitions.items():
        player.sequence.set_definition(name, value)
    # All TRs share one timing, so checking one is as good as checking thousands.
    if errors := _one_repetition(design, 0).check_timing()[1]:
        raise RuntimeError(f"the sequence fails pypulseq's timing check: {errors[0]}")
    old = scan.pulseq_version == "1.4"
    player.sequence.write(str(path), remove_duplicates=False, check_timing=False, v141_compat=old)


def waveforms(design: Design, train: int) -> dict[str, np.ndarray]:
    """What one TR plays: for each channel, seconds and values as `(2, n)`."""
    sequence = _one_repetition(design, train)
    *gradients, pulse = sequence.waveforms(append_RF=True)
    samples = sequence.adc_times()[0].reshape(len(design.mask), -1)
    windows = np.stack([samples[:, [0, 0, -1, -1]].ravel(), np.tile([0, 1, 1, 0], len(samples))])
    names = ("Readout, mT/m", "Line, mT/m", "Partition, mT/m")
    return {
        "RF, µT": pulse.real * [[1], [1e6 / GAMMA]],
        **{name: g * [[1], [1e3 / GAMMA]] for name, g in zip(names, gradients, strict=True)},
        "Receiver": windows,
    }


def _one_repetition(design: Design, train: int) -> pp.Sequence:
    player = _Player(design)
    player.repetition(train)
    return player.sequence


class _Player:
    """Adds blocks to a sequence. Events that recur are made and registered once, for speed."""

    def __init__(self, design: Design) -> None:
        scan, timing = design.prescription, design.timing
        self._order, self._timing, self._pulses = design.order, timing, 0
        self._scanner = scanner = scan.scanner
        self._system = pp.Opts(
            max_grad=scan.max_gradient,
            grad_unit="mT/m",
            max_slew=scan.max_slew,
            slew_unit="T/m/s",
            gamma=GAMMA,
            rf_dead_time=RF_DEAD_TIME,
            rf_ringdown_time=RF_RINGDOWN,
            adc_dead_time=ADC_DEAD_TIME,
            grad_raster_time=scanner.gradient_raster,
            block_duration_raster=scanner.gradient_raster,
            rf_raster_time=scanner.rf_raster,
            adc_raster_time=scanner.adc_raster,
        )
        self.sequence = pp.Sequence(self._system, use_block_cache=False)
        self._trapezoid, self._label = cache(self._new_trapezoid), cache(self._new_label)
        self._pulse = self._new_pulse(scan)
        readout = timing.readout
        self._receivers = [
            pp.make_adc(readout.points, delay=echo.delay, dwell=readout.dwell, system=self._system)
            for echo in timing.echoes
        ]

    def noise_scan(self) -> None:
        """Adds the noise readouts. They precede all pulses, so no signal has to decay first."""
        length = pp.make_delay(self._timing.readout.lobe.ticks * self._timing.tick)
        for _ in range(NOISE_READOUTS):
            labels = [self._label("NOISE", 1), *self._segment(_NOISE_SEGMENT)]
            self.sequence.add_block(self._receivers[0], length, *labels)

    def repetition(self, train: int, acquire: bool = True) -> None:
        timing, add = self._timing, self.sequence.add_block
        excitation, readout = timing.excitation, timing.readout
        degrees = _SPOILING_DEGREES * (self._pulses * (self._pulses + 1) // 2) % 360
        self._pulse.phase_offset = math.radians(degrees)
        slab = self._gradients(excitation.lobe, 0, 0, excitation.amplitude)
        first = [] if self._pulses else [self._label("NOISE", 0)]
        first += self._segment(_IMAGING_SEGMENT if acquire else _DUMMY_SEGMENT)
        add(self._pulse, *slab, pp.make_delay(excitation.ticks * self._timing.tick), *first)
        self._pulses += 1
        for index, (echo, receiver) in enumerate(zip(timing.echoes, self._receivers, strict=True)):
            self._move(train, index)
            events = self._gradients(readout.lobe, echo.sign * readout.amplitude, 0, 0)
            if acquire:
                receiver.phase_offset = self._pulse.phase_offset
                line, partition = self._order[train, index].tolist()
                labels = {"LIN": line, "PAR": partition, "ECO": index, "REV": int(echo.sign < 0)}
                events += [receiver, *(self._label(*label) for label in labels.items())]
            add(*events)
        self._move(train, -1)

    def _segment(self, number: int) -> list[SimpleNamespace]:
        return [self._label("TRID", number)] if self._scanner.has_segments else []

    def _move(self, train: int, gap: int) -> None:
        lobe = self._timing.lobes[gap]
        amplitudes = (self._timing.areas[train, gap] / lobe.width).round(6).tolist()
        if self._scanner.has_segments:
            amplitudes = [amplitude or _NEARLY_ZERO for amplitude in amplitudes]
        length = pp.make_delay(self._timing.gaps[gap] * self._timing.tick)
        self.sequence.add_block(*self._gradients(lobe, *amplitudes), length)

    def _gradients(self, lobe: Lobe, *amplitudes: float) -> list[SimpleNamespace]:
        pairs = zip("xyz", amplitudes, strict=True)
        return [self._trapezoid(axis, lobe, amplitude) for axis, amplitude in pairs if amplitude]

    def _new_trapezoid(self, axis: str, lobe: Lobe, amplitude: float) -> SimpleNamespace:
        event = pp.make_trapezoid(
            axis,
            amplitude=amplitude,
            rise_time=lobe.ramp * self._timing.tick,
            flat_time=lobe.flat * self._timing.tick,
            system=self._system,
        )
        event.id = self.sequence.register_grad_event(event)
        return event

    def _new_label(self, name: str, value: int) -> SimpleNamespace:
        event = pp.make_label(name, "SET", value)
        event.id = self.sequence.register_label_event(event)
        return event

    def _new_pulse(self, scan: Prescription) -> SimpleNamespace:
        excitation = self._timing.excitation
        shared = {
            "flip_angle": math.radians(scan.flip_angle),
            "delay": max(excitation.start * self._timing.tick, RF_DEAD_TIME),  # despite round-off
            "duration": excitation.pulse * self._timing.tick,
            "system": self._system,
            "use": "excitation",
        }
        if scan.excitation == "slab":
            pulse = pp.make_sinc_pulse(
                **shared, apodization=_HAMMING, time_bw_product=SLAB_TIME_BANDWIDTH
            )
        else:
            pulse = pp.make_block_pulse(**shared)
        pulse.shape_IDs = self.sequence.register_rf_event(pulse)[1]
        return pulse
