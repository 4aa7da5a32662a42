"""Where in k-space, and how long after its excitation, a sequence takes each sample."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, reading
from admm_t2star.io.pulseq import waveforms
from admm_t2star.io.pulseq.sections import Extensions, Tables, read_tables
from admm_t2star.io.pulseq.waveforms import Gradient
from admm_t2star.io.readouts.grouping import batches, groups, rows_per_block

_LABELS: tuple[str, ...] = ("LIN", "PAR", "ECO", "AVG", "REP", "SET", "PHS")
_LABELS += ("NAV", "NOISE", "REF", "IMA", "OFF", "ONCE")
# Areas are summed as whole multiples of this many cycles per metre, so that equal TRs stay equal.
_QUANTUM = 1e-6

# K-space is in cycles per metre along the sequence's x, y and z.
ADC = np.dtype(
    [
        ("samples", "i8"),
        ("dwell", "f8"),
        ("excitation", "i8"),  # counts from 1; 0 before the first
        ("excited", "f8"),  # seconds from the start of the sequence to the middle of that pulse
        ("flip", "f8"),  # its degrees
        ("delay", "f8"),  # from the middle of that pulse to the first sample
        ("offset", "f8", 3),  # metres to the middle of the excited slice or slab
        *[(name, "?") for name in ("refocused", "multiband")],
        *[(name, "f8", 3) for name in ("first", "step")],  # of the line between its two ends
        ("bend", "f8"),  # how far the samples stray from that line
        ("origin", "f8", 3),  # at the start of its block
        ("curves", "i4", 3),
        ("rotation", "i4"),
    ]
)
# In samples. A readout that strays less than this from a line is straight.
_STRAIGHT = 0.05


@dataclass(frozen=True)
class Playout:
    """A sequence as its receiver sees it.

    Attributes:
        readouts: One `ADC` record for each readout, in the order of playing.
        labels: The labels that the sequence uses, with their value at each readout.
        curves: The distinct paths along one axis, from the start of a block.
        rotations: The distinct rotations of a block's gradients.
    """

    path: Path
    tables: Tables
    readouts: np.ndarray
    labels: dict[str, np.ndarray]
    curves: list[np.ndarray]
    rotations: np.ndarray

    def positions(self, readouts: np.ndarray) -> np.ndarray:
        """The `(n, sample, 3)` positions in k-space of readouts of one length."""
        paths = np.array([[self.curves[n] for n in axes] for axes in readouts["curves"].tolist()])
        turned = self.rotations[readouts["rotation"]] @ paths
        return turned.transpose(0, 2, 1) + readouts["origin"][:, None]

    def flagged(self, label: str) -> np.ndarray:
        return self.labels.get(label, np.zeros(len(self.readouts))) != 0


def play(path: Path) -> Playout:
    with reading(path), np.errstate(all="raise", under="ignore"):
        try:
            return _played(path, read_tables(path))
        except LookupError as error:
            raise damaged(path, "it refers to an event or shape that it lacks") from error


def _played(path: Path, tables: Tables) -> Playout:
    blocks, gradients = tables.blocks, waveforms.gradients(tables)
    where = np.flatnonzero(blocks["adc"])
    if not len(where):
        raise InputError(f"{path.name} acquires nothing; give --seq the sequence that was played")
    extensions = Extensions(tables)
    rotations, rotation = extensions.rotations()
    axes = np.stack([blocks[name] for name in ("gx", "gy", "gz")], 1)
    used, index = np.unique(axes, return_inverse=True)
    areas = np.array([gradients[n].area() for n in used.tolist()])[index.reshape(axes.shape)]
    turned = np.flatnonzero(rotation)
    areas[turned] = _rotated(rotations[rotation[turned]], areas[turned])
    steps = np.round(areas / _QUANTUM).astype(np.int64)
    moments = steps.cumsum(0) - steps
    durations = _durations(tables, gradients)
    starts = durations.cumsum() - durations

    pulses = _pulses(tables, gradients, axes)
    for name in ("area", "offset"):
        pulses[name] = _rotated(rotations[rotation[pulses["block"]]], pulses[name])
    exciting = np.r_[np.zeros(1, pulses.dtype), pulses[pulses["role"] == "excitation"]]
    refocusing = pulses["block"][pulses["role"] == "refocusing"]
    readouts, events = np.zeros(len(where), ADC), tables.events["ADC"][blocks["adc"][where]]
    readouts["excitation"] = np.searchsorted(exciting["block"][1:], where, "right")
    pulse = exciting[readouts["excitation"]]
    readouts["samples"], readouts["dwell"] = events["samples"], events["dwell"]
    readouts["excited"], readouts["flip"] = starts[pulse["block"]] + pulse["centre"], pulse["flip"]
    elapsed = starts[where] - starts[pulse["block"]] - pulse["centre"]
    readouts["delay"] = elapsed + events["delay"] + events["dwell"] / 2
    readouts["offset"], readouts["multiband"] = pulse["offset"], pulse["multiband"]
    before, since = (np.searchsorted(refocusing, at) for at in (pulse["block"], where))
    readouts["refocused"], readouts["rotation"] = since > before, rotation[where]
    readouts["origin"] = (moments[where] - moments[pulse["block"]]) * _QUANTUM - pulse["area"]
    curves = _trace(readouts, events, axes[where], gradients, rotations)
    if not all(np.isfinite(readouts[name]).all() for name in ("delay", "first", "step", "offset")):
        raise KeyError
    labels = {
        name: found[where] for name in _LABELS if (found := extensions.label(name)) is not None
    }
    return Playout(path, tables, readouts, labels, curves, rotations)


def _rotated(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _durations(tables: Tables, gradients: dict[int, Gradient]) -> np.ndarray:
    blocks, events = tables.blocks, tables.events
    if tables.version >= 4:
        return blocks["duration"] * tables.raster("BlockDurationRaster", 1e-5)
    # Before that, a block lasts until its last event ends, and its first column names a delay.
    length = cache(lambda shape: len(tables.shape(shape)) * 1e-6 if shape > 0 else 0)
    ends = {
        "duration": events["DELAYS"]["delay"],
        "rf": events["RF"]["delay"] + [length(shape) for shape in events["RF"]["magnitude"]],
        "adc": events["ADC"]["delay"] + events["ADC"]["samples"] * events["ADC"]["dwell"],
    }
    columns = [np.nan_to_num(end)[blocks[name]] for name, end in ends.items()]
    columns += [
        [gradients[n].times[-1] for n in blocks[axis].tolist()] for axis in ("gx", "gy", "gz")
    ]
    return np.max(columns, 0)


def _pulses(tables: Tables, gradients: dict[int, Gradient], axes: np.ndarray) -> np.ndarray:
    """One row for each block with RF; `area` is that of its gradients up to the centre."""
    shaped = cache(partial(waveforms.pulse, tables))

    @cache
    def timed(shapes: tuple, delay: float, centre: float | None, ids: tuple) -> tuple:
        pulse, played = shaped(*shapes), [gradients[n] for n in ids]
        centre = delay + (pulse.centre if centre is None else centre)
        during = np.array([g.at(delay + np.linspace(pulse.start, pulse.end, 33)) for g in played])
        slope = np.array([g.at(centre) for g in played])
        # Under a changing gradient, the bands of the spectrum are no slices.
        selective = slope.any() and np.allclose(during, slope[:, None], rtol=0.01)
        per_hertz = slope / (slope @ slope) if slope.any() else slope
        area = [g.area(centre) for g in played]
        return pulse.turns, centre, area, per_hertz, selective and pulse.bands > 1

    where, names = np.flatnonzero(tables.blocks["rf"]), tables.events["RF"].dtype.names or ()
    played, index = np.unique(np.c_[tables.blocks["rf"], axes][where], axis=0, return_inverse=True)
    rows = []
    for number, *ids in played.tolist():
        event = dict(zip(names, tables.events["RF"][number].item(), strict=True))
        shapes = event["magnitude"], event["phase"], event.get("times", 0)
        turns, centre, area, per_hertz, multiband = timed(
            shapes, event["delay"], event.get("centre"), tuple(ids)
        )
        flip = 360 * turns * abs(event["amplitude"])
        role = waveforms.role(tables.rf_uses.get(number, "u"), flip)
        rows.append((0, role, flip, centre, area, per_hertz * event["frequency"], multiband))
    layout = [("block", "i8"), ("role", "U11"), ("flip", "f8"), ("centre", "f8"), ("area", "f8", 3)]
    pulses = np.array(rows, [*layout, ("offset", "f8", 3), ("multiband", "?")])[index.ravel()]
    pulses["block"] = where
    return pulses


def _trace(
    readouts: np.ndarray,
    events: np.ndarray,
    axes: np.ndarray,
    gradients: dict[int, Gradient],
    rotations: np.ndarray,
) -> list[np.ndarray]:
    """The distinct curves. Fills in each readout's own, and the line between its ends."""
    windows = np.stack([events[name] for name in ("samples", "dwell", "delay")], 1)
    windows, window = np.unique(windows, axis=0, return_inverse=True)
    keys, index = np.unique(window.reshape(-1, 1) * 2**32 + axes, return_inverse=True)
    limits.check_size("samples in its readouts", int(windows[keys >> 32, 0].sum()), 2**27)
    curves = [
        gradients[key % 2**32].area(delay + dwell * (np.arange(samples) + 0.5))
        for key, (samples, dwell, delay) in zip(keys.tolist(), windows[keys >> 32], strict=True)
    ]
    first, last = np.array([curve[[0, -1]] for curve in curves]).T
    bend = np.array([np.abs(c - np.linspace(c[0], c[-1], len(c))).max() for c in curves])
    own, matrices = index.reshape(axes.shape), rotations[readouts["rotation"]]
    readouts["curves"], readouts["bend"] = own, np.linalg.norm(bend[own], axis=1)
    readouts["first"] = readouts["origin"] + _rotated(matrices, first[own])
    gaps = np.maximum(readouts["samples"] - 1, 1)[:, None]
    readouts["step"] = _rotated(matrices, (last - first)[own]) / gaps
    return curves


def are_straight(readouts: np.ndarray) -> np.ndarray:
    return readouts["bend"] < _STRAIGHT * np.linalg.norm(readouts["step"], axis=1)


def central_samples(readouts: np.ndarray) -> np.ndarray:
    """The fractional sample at which the line between the two ends is nearest to k = 0."""
    first, step = readouts["first"], readouts["step"]
    return -(first * step).sum(1) / np.maximum((step * step).sum(1), 1e-30)


def nearest_approach(playout: Playout, readouts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When each readout is nearest to k = 0, in seconds after its excitation, and where."""
    sample = np.clip(central_samples(readouts), -0.5, readouts["samples"] - 0.5)
    position = readouts["first"] + sample[:, None] * readouts["step"]
    bent = np.flatnonzero(~are_straight(readouts))
    for batch in in_batches(readouts, bent):
        points, each = playout.positions(readouts[batch]), np.arange(len(batch))
        nearest = np.linalg.norm(points, axis=2).argmin(1)
        at = points[each, nearest]
        heading = points[each, np.minimum(nearest + 1, points.shape[1] - 1)]
        heading = (heading - points[each, np.maximum(nearest - 1, 0)]) / 2
        beyond = -(at * heading).sum(1) / np.maximum((heading * heading).sum(1), 1e-30)
        sample[batch], position[batch] = nearest + np.clip(beyond, -0.5, 0.5), at
    return readouts["delay"] + sample * readouts["dwell"], position


def in_batches(readouts: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """The indices `chosen`, in groups of one length whose positions fit in a block."""
    alike = [chosen[group] for group in groups(readouts["samples"][chosen]) if len(group)]
    return [b for g in alike for b in batches(g, rows_per_block(8, readouts["samples"][g[0]]))]
