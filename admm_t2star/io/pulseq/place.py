"""Replaces what a scanner file says of its readouts with what the sequence played."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import echo_planar, multiband
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.pulseq.encoding import Encoding, in_a_plane, on_a_grid
from admm_t2star.io.pulseq.geometry import (
    encoded_space,
    header_fov,
    locate,
    sequence_axes,
    stated_fov,
)
from admm_t2star.io.pulseq.pairing import compare_headers, compare_samples, is_signed, kinds, paired
from admm_t2star.io.pulseq.playout import Playout, nearest_approach, play
from admm_t2star.io.readouts.grouping import cluster_means, clusters, groups, labels

_FROM_LABELS = {"average": "AVG", "repetition": "REP", "set": "SET", "phase": "PHS"}
# Steps of the grid. Every echo of a gradient-echo scan comes at least this near to k = 0.
_NEAR_CENTRE = 4
_NEGLIGIBLE_SHIFT = 0.01
# Seconds. Readouts that are closer in time than this belong to one echo.
_SAME_TIME = 3e-5


def placed_by_sequence(raw: RawFile, options: ReadOptions, findings: Findings) -> RawFile:
    assert options.seq is not None
    options.refuse(
        "interleaved",
        "bipolar",
        "kspace_centre",
        "trajectory_units",
        because="--seq places every readout",
    )
    playout = play(options.seq)
    signed = is_signed(raw, playout, findings)
    raw, index, plays = paired(raw, playout)
    table, every = raw.table.copy(), playout.readouts[index]
    times, nearest = nearest_approach(playout, every)
    raw.skipped["navigator"] += _sort_by_kind(table, playout, index, times)
    used = table["image"] | table["reference"]
    rows, readouts, image = table[used], every[used], table["image"][used]
    _refuse_other_sequences(playout, readouts[image])
    if not signed:
        once = image & (plays[used] == 0)
        compare_headers(raw, playout, rows[once], index[used][once], findings)
    if "DELAYS" in playout.tables.extensions and options.echo_times is None:
        found = "the sequence has delays that can be changed at the scanner"
        findings.warn("adjustable-delays", found, "if they were, give --te")

    fov = stated_fov(playout)
    encoding = on_a_grid(readouts, fov) or in_a_plane(
        playout, readouts, header_fov(raw, playout, findings) if fov is None else fov
    )
    encoded = np.zeros(3)
    encoded[[axis.along for axis in encoding.axes]] = [axis.fov for axis in encoding.axes]
    echo_times, embedded = _number_echoes(rows, times[used])
    steps = nearest[used] * (encoded if fov is None else np.minimum(encoded, fov))
    if not _are_whole_echoes(rows[image], times[used][image], steps[image], encoding):
        raise echo_planar(playout.path)
    _take_labels(rows, playout, index[used])
    if plays.any():
        rows["repetition"] = labels(plays[used], rows["repetition"])
    rows["directions"] = sequence_axes(raw, options.seq_axes, findings) @ rows["directions"]
    spacing = locate(rows, readouts, encoding)
    space = encoded_space(raw, playout, encoding, fov, spacing)
    _put_on_axes(rows, encoding, space.matrix)
    rows["time"] = readouts["excited"]
    table[used] = rows
    table["dwell"] = np.where(index >= 0, 1e6 * every["dwell"], table["dwell"])

    placed = replace(
        raw,
        table=table,
        space=space,
        echo_times=echo_times,
        trajectories=None,
        placeholder_header=False,
        from_sequence=True,
        embedded_reference=embedded,
        exact_times=True,
        acquisition=_acquisition(raw, rows[image], readouts[image]),
    )
    if encoding.shifts is None:
        plane = [axis.along for axis in encoding.axes[:2]]
        placed = replace(
            placed,
            trajectories=partial(_trajectories, playout, every, plane, encoded[plane]),
            trajectory_units="cycles/fov",
        )
    elif np.abs(encoding.shifts).max() > _NEGLIGIBLE_SHIFT:
        shifts = np.zeros(len(table))
        shifts[used] = np.where(rows["reversed"], -1, 1) * encoding.shifts
        placed = replace(placed, fetch=partial(_shifted, raw.fetch, shifts), unshifted=raw.fetch)
    if not signed:
        # Each play is checked, as the scan of a longer sequence could also divide into plays.
        for play_rows in groups(plays[used]):
            compare_samples(replace(placed, table=rows[play_rows]), playout, every, encoded)
    return placed


def _acquisition(raw: RawFile, rows: np.ndarray, readouts: np.ndarray) -> dict[str, float]:
    """The header's field strength, with the sequence's own timing and flip angle."""
    gaps = np.diff(np.unique(rows["time"][rows["slice"] == rows["slice"][0]]))
    played = {
        "RepetitionTimeExcitation": round(float(np.median(gaps)), 7) if len(gaps) else 0,
        "FlipAngle": round(float(np.median(readouts["flip"])), 1),
    }
    return {key: value for key, value in (raw.acquisition | played).items() if value}


def _sort_by_kind(table: np.ndarray, playout: Playout, index: np.ndarray, times: np.ndarray) -> int:
    """Adds the sequence's flags to the file's, in place. Returns the number of navigators."""
    noise, navigator = (kind[index] & (index >= 0) for kind in kinds(playout))
    table["noise"] |= noise
    both = playout.flagged("IMA")[index]
    table["reference"] |= playout.flagged("REF")[index]
    table["image"] &= ~playout.flagged("REF")[index] | both
    # An unlabelled navigator reads one line again and again, at an echo time of its own.
    candidates = np.flatnonzero(table["image"] & ~table["noise"] & ~navigator)
    ends = playout.readouts[index[candidates]]
    paths = np.c_[ends["first"], ends["step"] * ends["samples"][:, None]]
    echoes = groups(clusters(times[candidates], _SAME_TIME)) if len(candidates) else []
    alike = [echo for echo in echoes if np.ptp(paths[echo], axis=0).max() < 0.05]
    for echo in alike if len(alike) < len(echoes) else []:
        navigator[candidates[echo]] = len(echo) > 1
    for name in ("image", "reference"):
        table[name] &= ~table["noise"] & ~navigator
    return navigator.sum()


def _refuse_other_sequences(playout: Playout, readouts: np.ndarray) -> None:
    if not len(readouts):
        raise InputError(
            f"{playout.path.name} encodes no image, as in spectroscopy; give a gradient-echo scan"
        )
    if readouts["refocused"].any():
        raise InputError(
            f"{playout.path.name} is a spin-echo sequence, whose decay is not T2*; "
            "give a multi-echo gradient-echo scan"
        )
    if readouts["multiband"].any():
        raise multiband(playout.path)


def _number_echoes(rows: np.ndarray, times: np.ndarray) -> tuple[list[float], bool | None]:
    """Numbers the echoes in place, by their times.

    Returns the echo times, and False if the reference lines have other ones, or else None.
    """
    image = rows["image"]
    echo = clusters(times[image], _SAME_TIME)
    echo_times = cluster_means(echo, times[image])
    rows["echo"][image] = echo
    own = np.searchsorted((echo_times[1:] + echo_times[:-1]) / 2, times[~image])
    shared = (np.abs(echo_times[own] - times[~image]) <= _SAME_TIME).all()
    rows["echo"][~image] = own if shared else clusters(times[~image], _SAME_TIME)
    return echo_times.round(7).tolist(), None if shared else False


def _are_whole_echoes(
    image: np.ndarray, times: np.ndarray, steps: np.ndarray, encoding: Encoding
) -> bool:
    """Whether each echo covers the centre of k-space. In EPI, each holds only a band.

    Args:
        steps: `(n, 3)`, where each readout is nearest to k = 0, in steps of the grid.
    """
    lines = steps[:, encoding.axes[1].along]
    for echo in groups(image["echo"]):
        one_sided = lines[echo].min() > 0.6 or lines[echo].max() < -0.6
        far = np.linalg.norm(steps[echo], axis=1).min() > _NEAR_CENTRE
        if (
            far
            or (one_sided and encoding.shifts is not None)
            or np.ptp(times[echo]) > 5 * _SAME_TIME
        ):
            return False
    return True


def _take_labels(rows: np.ndarray, playout: Playout, index: np.ndarray) -> None:
    """Copies the labels that gradients cannot tell, unless they only count the echoes."""
    for counter, label in _FROM_LABELS.items():
        if label in playout.labels:
            rows[counter] = playout.labels[label][index]
        if labels(rows["echo"], rows[counter]).max() == labels(rows["echo"]).max():
            rows[counter] = 0


def _put_on_axes(rows: np.ndarray, encoding: Encoding, matrix: tuple[int, ...]) -> None:
    rows["centre"] = encoding.axes[0].steps
    rows["reversed"] = False if encoding.backwards is None else encoding.backwards
    for counter, axis, size in zip(
        ("line", "partition"), encoding.axes[1:], matrix[1:], strict=True
    ):
        rows[counter], rows[f"{counter}_centre"] = axis.steps + size // 2, size // 2


def _trajectories(
    playout: Playout, readouts: np.ndarray, plane: list[int], fov: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return (playout.positions(readouts[rows["source"]])[..., plane] * fov).astype(np.float32)


def _shifted(
    fetch: Callable[[np.ndarray], np.ndarray], shifts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Each row's samples, moved by a fraction of a sample onto the common grid.

    Echoes on different grids would differ by a slope of phase, which reads as a field.
    """
    data = fetch(rows)
    slope = np.exp(-2j * np.pi * shifts[rows["source"], None] * np.fft.fftfreq(data.shape[-1]))
    with np.errstate(all="ignore"):  # samples that are not finite are reported later, in words
        return np.fft.ifft(np.fft.fft(data) * slope[:, None].astype(np.complex64))
