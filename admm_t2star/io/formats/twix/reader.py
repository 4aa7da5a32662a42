"""Siemens twix files, VB to XA.

twixtools supplies the record layouts and the protocol parser. Its `read_twix` is not used: it
reads every sample to find the headers, keeps an object per coil and line, and prints.
"""

import struct
from collections import Counter
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from twixtools import hdr_def, mdh_def

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, echo_planar, multiband
from admm_t2star.io.formats.lazy_array import read_exactly
from admm_t2star.io.formats.raw_file import READOUT, RawFile, chosen_measurement, left_over
from admm_t2star.io.formats.twix.header import Header, read_header
from admm_t2star.io.options import ReadOptions

_BIT = {name: 1 << bit for bit, name in enumerate(mdh_def.mask_id)}
_NOT_IMAGE = {
    "feedback": ("RTFEEDBACK", "HPFEEDBACK"),
    "phase correction": ("PHASCOR",),
    "phase stabilisation": ("REFPHASESTABSCAN", "PHASESTABSCAN"),
    "dummy": ("RETRO_DUMMYSCAN", "noname60"),
}
_FROM_COUNTERS = {"line": "Lin", "partition": "Par", "echo": "Eco", "slice": "Sli"}
_FROM_COUNTERS |= {"average": "Ave", "repetition": "Rep", "set": "Set", "phase": "Phs"}
_FROM_HEAD = {"samples": "SamplesInScan", "coils": "UsedChannels", "centre": "CenterCol"}
_FROM_HEAD |= {"line_centre": "CenterLin", "partition_centre": "CenterPar"}
_LENGTH_BITS = 2**25 - 1


class _Layout:
    """VB repeats the whole header before each coil; later versions have a short one there."""

    def __init__(self, *, is_vb: bool) -> None:
        self.is_vb = is_vb
        self.head = np.dtype(mdh_def.VB17_header if is_vb else mdh_def.Scan_header)
        self.per_line = 0 if is_vb else self.head.itemsize
        self.per_coil = np.dtype(mdh_def.VB17_header if is_vb else mdh_def.Channel_header).itemsize


def read_twix(path: Path, options: ReadOptions, findings: Findings) -> RawFile:
    options.refuse("variable", because="twix files have no named arrays (see --measurement)")
    skipped = Counter[str]()
    with path.open("rb", buffering=0) as file:
        layout, extents = _measurements(file, path)
        chosen = chosen_measurement(len(extents), options.measurement, findings)
        header = read_header(file, extents[chosen][0], path)
        if header.is_epi:
            raise echo_planar(path)
        if header.is_multiband:
            raise multiband(path)
        table = _table(file, extents[chosen], layout, header, path, skipped)
        coils = table["coils"][table["image"]][:1]
        for extent in extents[:chosen][::-1]:  # the noise scan is often an earlier adjustment
            if np.isin(table["coils"][table["noise"]], coils).any():
                break
            adjustment = read_header(file, extent[0], path)
            rows = _table(file, extent, layout, adjustment, path, Counter())
            rows["dwell"] = adjustment.dwell
            table = np.concatenate([rows[rows["noise"]], table])
    if not header.is_cartesian and options.seq is None:
        raise InputError(
            f"{path.name} is not Cartesian, and twix files hold no trajectory; "
            "give its Pulseq file with --seq, or convert it to ISMRMRD with a trajectory"
        )
    if header.is_pulseq and options.seq is None:
        findings.warn(
            "placeholder-header",
            "a Pulseq header holds placeholders: the matrix is that of the data, the orientation "
            "is unknown, and the voxel size is right only without oversampling",
            "give --seq",
        )
    return RawFile(
        path=path,
        format="Siemens twix",
        table=table,
        fetch=partial(_samples, path, layout),
        space=header.space,
        echo_times=header.echo_times,
        frequency=header.frequency,
        conjugate=True,
        placeholder_header=header.is_pulseq,
        signature=header.signature,
        embedded_reference=header.embedded_reference,
        skipped=skipped,
    )


def _measurements(file: IO[bytes], path: Path) -> tuple[_Layout, list[tuple[int, int]]]:
    """The first and the last byte of each measurement."""
    size, start = path.stat().st_size, file.read(hdr_def.MultiRaidFileHeader.itemsize)
    if start[8:12].isalpha() and int.from_bytes(start[:4], "little") >= 32:
        return _Layout(is_vb=True), [(0, size)]
    table = np.frombuffer(start, hdr_def.MultiRaidFileHeader)[0]
    count = int(table["hdr"]["count_"])
    limits.check_size("measurements", count, hdr_def.max_raidfile_entries)
    # Some scanners leave the length at 0.
    entries = [(int(entry["off_"]), int(entry["len_"])) for entry in table["entry"][:count]]
    extents = [(offset, offset + length if length else size) for offset, length in entries]
    return _Layout(is_vb=False), [(offset, min(end, size)) for offset, end in extents]


def _heads(
    file: IO[bytes], extent: tuple[int, int], layout: _Layout, path: Path
) -> tuple[np.ndarray, list[int]]:
    """The line headers of one measurement, and where each one is."""
    file.seek(extent[0])
    position = extent[0] + int.from_bytes(file.read(4), "little")
    assert layout.head.fields is not None
    heads, sources, flags_at = bytearray(), list[int](), layout.head.fields["EvalInfoMask"][1]
    while True:
        if position + flags_at + 12 > extent[1]:
            raise damaged(path, "it ends before the end of the acquisition")
        file.seek(position)
        head = file.read(layout.head.itemsize)
        flags, samples, coils = struct.unpack_from("<QHH", head, flags_at)
        if flags & _BIT["ACQEND"]:
            return np.frombuffer(heads, layout.head), sources
        if flags & _BIT["SYNCDATA"]:
            length = int.from_bytes(head[:4], "little") & _LENGTH_BITS
        else:
            length = (layout.per_line + coils * (layout.per_coil + 8 * samples)) * bool(samples)
            heads += head
            sources.append(position)
            limits.check_size("readouts", len(sources), limits.MAX_READOUTS)
        if length < layout.head.itemsize:
            raise damaged(path, f"the readout at byte {position} is empty")
        position += length


def _table(
    file: IO[bytes],
    extent: tuple[int, int],
    layout: _Layout,
    header: Header,
    path: Path,
    skipped: Counter[str],
) -> np.ndarray:
    heads, sources = _heads(file, extent, layout, path)

    def has(*names: str) -> np.ndarray:
        return heads["EvalInfoMask"] & np.uint64(sum(_BIT[name] for name in names)) != 0

    rows = np.zeros(len(heads), READOUT)
    rows["source"] = sources
    for name, field in _FROM_HEAD.items():
        rows[name] = heads[field]
    for name, field in _FROM_COUNTERS.items():
        rows[name] = heads["Counter"][field]
    rows["discard_pre"], rows["discard_post"] = heads["CutOff"]["Pre"], heads["CutOff"]["Post"]
    rows["noise"], rows["reversed"] = has("NOISEADJSCAN"), has("REFLECT")
    rows["other_gain"] = has("RAWDATACORRECTION")
    rows["reference"] = has("PATREFSCAN", "PATREFANDIMASCAN") & ~rows["noise"]
    rows["image"] = (~has("PATREFSCAN") | has("PATREFANDIMASCAN")) & ~rows["noise"]
    rows["dwell"] = np.where(rows["noise"], _noise_dwell(rows, layout), header.dwell)
    place = heads["SliceData"]
    rows["position"] = np.stack([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], 1)
    rows["directions"] = _directions(place["Quaternion"])
    return rows[left_over({why: has(*names) for why, names in _NOT_IMAGE.items()}, skipped)]


def _noise_dwell(rows: np.ndarray, layout: _Layout) -> np.ndarray:
    """Microseconds. Noise lines inside a scan have a fixed duration, which no header states."""
    return (1e6 / 130 if layout.is_vb else 7680) / rows["samples"]


def _directions(quaternions: np.ndarray) -> np.ndarray:
    """Rows of read, phase and slice, from rotations whose columns are phase, read and slice."""
    with np.errstate(all="ignore"):
        w, x, y, z = quaternions.T
        phase = [w * w + x * x - y * y - z * z, 2 * (x * y + z * w), 2 * (x * z - y * w)]
        read = [2 * (x * y - z * w), w * w - x * x + y * y - z * z, 2 * (y * z + x * w)]
        normal = [2 * (x * z + y * w), 2 * (y * z - x * w), w * w - x * x - y * y + z * z]
    return np.nan_to_num(np.array([read, phase, normal]), posinf=0, neginf=0).transpose(2, 0, 1)


def _samples(path: Path, layout: _Layout, rows: np.ndarray) -> np.ndarray:
    skip = layout.per_coil // 8
    stored = np.empty((len(rows), rows["coils"][0], skip + rows["samples"][0]), "<c8")
    with path.open("rb") as file:
        for source, target in zip(rows["source"].tolist(), stored, strict=True):
            read_exactly(file, source + layout.per_line, target, path)
    return stored[..., skip:]
