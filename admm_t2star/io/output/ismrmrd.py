"""Writes a Cartesian multi-echo scan as ISMRMRD, a block of lines at a time."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
import numpy as np

from admm_t2star.io.formats.ismrmrd import records as layout
from admm_t2star.io.formats.raw_file import TICK

_FLOATS = h5py.vlen_dtype(np.float32)
_RECORD = np.dtype([("head", layout.HEAD), ("traj", _FLOATS), ("data", _FLOATS)])
_DWELL_US = 5.0
_NOISE_LINE = 256
_LAST_IN_MEASUREMENT = 25


def write_ismrmrd(
    path: Path,
    lines: Iterable[tuple[np.ndarray, np.ndarray]],
    *,
    mask: np.ndarray,
    echo_times: Sequence[float] | np.ndarray,
    readout: int,
    coils: int,
    voxel_size: Sequence[float],
    noise: np.ndarray | None = None,
    shots: np.ndarray | None = None,
    repetition_time: float = 0.0,
) -> None:
    """Write a volume whose axes (readout, y, z) point right, anterior and superior.

    Args:
        path: Overwritten if it exists.
        lines: `(n,)` flat indices into `mask` with their `(n, coil, readout)` k-space.
        mask: Bool `(echo, ky, kz)`, where kz has the size 1 for a 2D scan.
        echo_times: Seconds.
        readout: Samples in a line; there is no oversampling.
        coils: Receive channels.
        voxel_size: Millimetres along (readout, y, z).
        noise: `(coil, n)` noise-only samples at the noise level of the lines.
        shots: Shaped like `mask`: the excitation of each line, which gives its time stamp.
        repetition_time: Seconds from one excitation to the next; 0 leaves it out.
    """
    xml = _header((readout, *mask.shape[1:]), voxel_size, echo_times, coils, repetition_time)
    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        stored = group.create_dataset("data", (0,), _RECORD, maxshape=(None,), chunks=(256,))
        if noise is not None:
            for start in range(0, noise.shape[1], _NOISE_LINE):
                records = _records(noise[None, :, start : start + _NOISE_LINE])
                records["head"]["flags"] = layout.flag(layout.NOISE)
                _append(stored, records)
        remaining = int(mask.sum())
        for positions, data in lines:
            if data.shape != (len(positions), coils, readout):
                raise ValueError(f"expected lines of {(coils, readout)}, got {data.shape}")
            records = _records(data)
            counters = ("contrast", "kspace_encode_step_1", "kspace_encode_step_2")
            for name, index in zip(counters, np.unravel_index(positions, mask.shape), strict=True):
                records["head"]["idx"][name] = index
            if shots is not None:
                delays = np.asarray(echo_times)[records["head"]["idx"]["contrast"]]
                seconds = repetition_time * shots.flat[positions] + delays
                records["head"]["acquisition_time_stamp"] = np.round(seconds / TICK)
            remaining -= len(records)
            if remaining == 0:
                records["head"]["flags"][-1:] = layout.flag(_LAST_IN_MEASUREMENT)
            _append(stored, records)


def _records(data: np.ndarray) -> np.ndarray:
    count, coils, samples = data.shape
    records = np.zeros(count, _RECORD)
    head = records["head"]
    head["version"], head["sample_time_us"] = 1, _DWELL_US
    head["number_of_samples"], head["center_sample"] = samples, samples // 2
    head["available_channels"] = head["active_channels"] = coils
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.diag([-1, -1, 1])  # RAS, in LPS
    for index, line in enumerate(np.ascontiguousarray(data, np.complex64)):
        records["data"][index] = line.view(np.float32).ravel()
        records["traj"][index] = np.empty(0, np.float32)
    return records


def _append(stored: h5py.Dataset, records: np.ndarray) -> None:
    start = len(stored)
    records["head"]["scan_counter"] = start + np.arange(len(records))
    stored.resize((start + len(records),))
    stored[start:] = records


def _header(
    shape: tuple[int, ...],
    voxel_size: Sequence[float],
    echo_times: Sequence[float] | np.ndarray,
    coils: int,
    repetition_time: float,
) -> str:
    def tag(name: str, *content: object) -> str:
        return f"<{name}>{''.join(map(str, content))}</{name}>"

    def limit(name: str, size: int, centre: int) -> str:
        return tag(name, tag("minimum", 0), tag("maximum", size - 1), tag("center", centre))

    fov = [float(size * voxel) for size, voxel in zip(shape, voxel_size, strict=True)]
    space = tag("matrixSize", *map(tag, "xyz", shape)) + tag(
        "fieldOfView_mm", *map(tag, "xyz", fov)
    )
    steps = [limit(f"kspace_encoding_step_{n}", shape[n], shape[n] // 2) for n in (1, 2)]
    times = [("TR", repetition_time), *(("TE", time) for time in echo_times)]
    body = [
        tag("acquisitionSystemInformation", tag("receiverChannels", coils)),
        tag("experimentalConditions", tag("H1resonanceFrequency_Hz", 127_740_000)),
        tag(
            "encoding",
            tag("encodedSpace", space),
            tag("reconSpace", space),
            tag("encodingLimits", *steps, limit("contrast", len(echo_times), 0)),
            tag("trajectory", "cartesian"),
        ),
        tag("sequenceParameters", *(tag(name, f"{1e3 * t:.12g}") for name, t in times if t)),
    ]
    opening = '<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
    return "\n".join([opening, *body, "</ismrmrdHeader>"])
