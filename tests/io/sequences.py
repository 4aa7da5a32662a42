"""Sequences as other people write them with pypulseq, and a scanner that plays any."""

import warnings

import numpy as np
import pypulseq as pp

from tests.io.ismrmrd_files import acquisition, write_lines

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=800, slew_unit="T/m/s")
FOV = 0.2
AXES = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def lobes(areas, duration=1e-3):
    shared = {"duration": duration, "system": SYSTEM}
    made = [pp.make_trapezoid(a, area=x, **shared) for a, x in zip("xyz", areas, strict=True) if x]
    return [*made, pp.make_delay(duration)]


def excite(sequence, slices=(0,), degrees=10, use="excitation"):
    """Slices of 5 mm, at these metres along z; none for a hard pulse."""
    shared = {"flip_angle": np.radians(degrees), "system": SYSTEM, "use": use}
    if not slices:
        return sequence.add_block(pp.make_block_pulse(duration=1e-4, **shared))
    pulse, select, rewind = pp.make_sinc_pulse(
        duration=6e-4, slice_thickness=5e-3, return_gz=True, **shared
    )
    pulse.freq_offset = select.amplitude * np.mean(slices)
    tones = select.amplitude * (np.array(slices) - np.mean(slices))
    pulse.signal = pulse.signal * np.exp(2j * np.pi * np.outer(pulse.t - 3e-4, tones)).sum(1)
    sequence.add_block(pulse, select)
    return sequence.add_block(rewind)


def straight(trains, samples=12, fov=(FOV, FOV, 5e-3), labels=None, pulses=None):
    """Each train is a list of readouts, as (first sample, step) in units of 1/FOV."""
    sequence = pp.Sequence(SYSTEM)
    for number, train in enumerate(trains):
        excite(sequence) if pulses is None else pulses(sequence, number)
        here = np.zeros(3)
        for first, step in np.array(train, float) / FOV:
            slopes = step / 5e-5
            flat = {"flat_time": samples * 5e-5, "rise_time": 1e-4, "system": SYSTEM}
            pairs = zip("xyz", slopes, strict=True)
            events = [pp.make_trapezoid(a, amplitude=g, **flat) for a, g in pairs if abs(g) > 1e-6]
            start = first - slopes * 7.5e-5
            sequence.add_block(*lobes(start - here))
            tags = [
                pp.make_label(k, "SET", v) for k, v in (labels(number) if labels else {}).items()
            ]
            sequence.add_block(*events, pp.make_adc(samples, dwell=5e-5, delay=1e-4), *tags)
            here = start + slopes * (samples * 5e-5 + 1e-4)
    if fov:
        sequence.set_definition("FOV", list(fov))
    return sequence


def cartesian(lines, firsts=(-6, -6), steps=(1, 1), order=(0, 1, 2), **more):
    """`lines` are ky, or (ky, kz); `order` names the axes of readout, lines and partitions."""
    back = np.argsort(order)
    trains = [
        [
            (np.r_[first, line, 0][:3][back], np.r_[step, 0, 0][back])
            for first, step in zip(firsts, steps, strict=True)
        ]
        for line in lines
    ]
    return straight(trains, **more)


def radial(directions, planes=(0,), **more):
    trains = [
        [(-5.75 * np.array(d) + (0, 0, kz), np.array(d) / 2)] * 2
        for d in directions
        for kz in planes
    ]
    return straight(trains, samples=24, **more)


def spiral(arms=3, samples=1200):
    sequence, ramp = pp.Sequence(SYSTEM), np.linspace(0, 1, 241)
    radius = np.sin(np.pi / 2 * ramp) ** 2
    for arm in range(arms):
        excite(sequence)
        path = 5.9 / FOV * radius * np.exp(2j * np.pi * (2 * radius + arm / arms))
        for _ in range(2):
            slopes = np.diff(path) / 1e-5
            events = [
                pp.make_arbitrary_grad(axis, part, first=0, last=0, system=SYSTEM)
                for axis, part in zip("xy", (slopes.real, slopes.imag), strict=True)
            ]
            sequence.add_block(*events, pp.make_adc(samples, duration=2.4e-3))
            sequence.add_block(*lobes([-path[-1].real, -path[-1].imag, 0]))
    sequence.set_definition("FOV", [FOV, FOV, 5e-3])
    return sequence


def written(sequence, path, **options):
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path), check_timing=False, **options)
    return path


def as_played(path):
    """By pypulseq: the sequence, `(readout, sample, 3)` positions, and the times since a pulse."""
    sequence = pp.Sequence(SYSTEM)
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path))
        positions, _, pulses, _, times = sequence.calculate_kspace()
    count = sum(events[5] > 0 for events in sequence.block_events.values())
    since = times - np.r_[-np.inf, pulses][np.searchsorted(pulses, times)]
    return sequence, positions.T.reshape(count, -1, 3), since.reshape(count, -1)


POINTS = np.array([[0.01, 0.02, 0], [0.04, 0.03, 0.01], [0.02, -0.01, -0.02], [0.05, 0, 0]])


def signal(positions, points=POINTS, sign=-1):
    """`(readout, coil, sample)` of a few blurred points, in one coil."""
    blur = np.exp(-((positions * FOV / 6) ** 2).sum(-1))
    return (blur * np.exp(sign * 2j * np.pi * positions @ points.T).sum(-1))[:, None]


def save_played(path, data, **fields):
    """As ISMRMRD with all counters zero and a header of placeholders."""
    lines = [acquisition(row, center_sample=0, sample_time_us=0, **AXES | fields) for row in data]
    return write_lines(path, lines, (0.1,), (64, 64, 1))
