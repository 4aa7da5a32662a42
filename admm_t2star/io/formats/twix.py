"""Siemens twix files, VB to XA.

twixtools supplies the record layouts and the protocol parser. Its `read_twix` is not used: it
reads every sample to find the headers, keeps an object per coil and line, and prints.
"""

import re
import struct
from collections import Counter
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from twixtools import hdr_def, mdh_def
from twixtools.twixprot import parse_ascconv

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, echo_planar, multiband
from admm_t2star.io.formats.lazy_array import read_exactly
from admm_t2star.io.formats.raw_file import (
    READOUT,
    TICK,
    EncodedSpace,
    RawFile,
    chosen_measurement,
    left_over,
    number,
    stated_acquisition,
)
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.text.field_strength import stated_frequency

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
_THREE_D = 4
_CARTESIAN = 1
_EPI = 4
# By `ucRefScanMode`: integrated lines, and a GRE, prescan, EPI or TSE of its own.
_EMBEDDED = {2: True, 4: False, 8: False, 256: False, 512: False}
_WANTED = re.compile(
    r"^(?:alTE|lContrasts|tSequenceFileName|sKSpace\.|sSliceArray\.asSlice\[0\]|"
    r"ucSequenceType|sPat\.ucRefScanMode|sSliceAcceleration\.lMultiBandFactor|"
    r"sTXSPEC\.asNucleusInfo\[0\]\.lFrequency|sProtConsistencyInfo\.flNominalB0|"
    r"alTR|adFlipAngleDegree|sRXSPEC\.alDwellTime)(?:[\w.]|\[\d{1,3}\])*[ \t]*=[ \t]*\S+",
    re.MULTILINE,
)
_OVERSAMPLING = re.compile(r'"flReadoutOSFactor">\s*\{\s*(?:<Precision>\s*\d+\s*)?(\d+\.?\d*)')
_SIGNATURE = re.compile(r'"tSequenceVariant">\s*\{\s*"([0-9a-f]{32})"')


class _Layout:
    """The sizes of the headers in a line. VB repeats the whole one before each coil."""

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
        yaps, sections = _header(file, extents[chosen][0], path)
        is_pulseq = "pulseq" in str(yaps.get("tSequenceFileName")).lower()
        if yaps.get("ucSequenceType") == _EPI and not is_pulseq:
            raise echo_planar(path)
        if yaps.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1:
            raise multiband(path)
        table = _table(file, extents[chosen], layout, _dwell(yaps), path, skipped)
        coils = table["coils"][table["image"]][:1]
        for extent in extents[:chosen][::-1]:  # the noise scan is often an earlier adjustment
            if np.isin(table["coils"][table["noise"]], coils).any():
                break
            dwell = _dwell(_header(file, extent[0], path)[0])
            rows = _table(file, extent, layout, dwell, path, Counter())
            rows["dwell"] = dwell
            table = np.concatenate([rows[rows["noise"]], table])
    is_cartesian = yaps.get("sKSpace", {}).get("ucTrajectory", _CARTESIAN) == _CARTESIAN
    if not is_cartesian and options.seq is None:
        raise InputError(
            f"{path.name} is not Cartesian, and twix files hold no trajectory; "
            "give its Pulseq file with --seq, or convert it to ISMRMRD with a trajectory"
        )
    if is_pulseq and options.seq is None:
        findings.warn(
            "placeholder-header",
            "a Pulseq header holds placeholders: the matrix is that of the data, the orientation "
            "is unknown, and the voxel size is right only without oversampling",
            "give --seq",
        )
    times = yaps.get("alTE", [])[: yaps.get("lContrasts", 1)]
    hertz = yaps.get("sTXSPEC", {}).get("asNucleusInfo", [{}])[0].get("lFrequency")
    tesla = yaps.get("sProtConsistencyInfo", {}).get("flNominalB0")
    protocol = {
        "RepetitionTimeExcitation": number(yaps.get("alTR", [0])[0]) / 1e6,
        "FlipAngle": yaps.get("adFlipAngleDegree", [0])[0],
    }
    signature = _SIGNATURE.search("".join(sections.values()))
    return RawFile(
        path=path,
        format="Siemens twix",
        table=table,
        fetch=partial(_samples, path, layout),
        space=_space(yaps, sections),
        echo_times=None if is_pulseq else [(time or 0) / 1e6 for time in times] or None,
        frequency=stated_frequency(hertz, tesla, unit=1e-6),
        acquisition=stated_acquisition(hertz, tesla, **({} if is_pulseq else protocol)),
        exact_times=True,
        conjugate=True,
        placeholder_header=is_pulseq,
        signature=signature[1] if signature else None,
        embedded_reference=_EMBEDDED.get(yaps.get("sPat", {}).get("ucRefScanMode")),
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
    dwell: float,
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
    rows["time"] = TICK * heads["TimeStamp"]
    rows["other_gain"] = has("RAWDATACORRECTION")
    rows["reference"] = has("PATREFSCAN", "PATREFANDIMASCAN") & ~rows["noise"]
    rows["image"] = (~has("PATREFSCAN") | has("PATREFANDIMASCAN")) & ~rows["noise"]
    rows["dwell"] = np.where(rows["noise"], _noise_dwell(rows, layout), dwell)
    place = heads["SliceData"]
    rows["position"] = np.stack([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], 1)
    rows["directions"] = _directions(place["Quaternion"])
    return rows[left_over({why: has(*names) for why, names in _NOT_IMAGE.items()}, skipped)]


def _noise_dwell(rows: np.ndarray, layout: _Layout) -> np.ndarray:
    """The dwell time of noise lines in microseconds: their duration is fixed, and not stated."""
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


def _header(file: IO[bytes], start: int, path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The protocol (MeasYaps) of one measurement, and the text of each section of its header."""
    file.seek(start)
    length, count = struct.unpack("<II", file.read(8))
    if not 8 <= length <= limits.MAX_TEXT_BYTES:
        raise damaged(path, f"its header claims {length} bytes")
    text, sections, position = file.read(length - 8), {}, 0
    for _ in range(min(count, 64)):
        end = text.index(b"\0", position)
        (size,) = struct.unpack_from("<I", text, end + 1)
        name, position = text[position:end].decode("latin-1"), end + 5 + size
        sections[name] = text[end + 5 : position].decode("latin-1")
    if "MeasYaps" not in sections:
        raise damaged(path, "its header has no MeasYaps section")
    # Only these lines go to the parser, which builds a list as long as any index it meets.
    wanted = "".join(f"{line}\n" for line in _WANTED.findall(sections["MeasYaps"]))
    return parse_ascconv(wanted), sections


def _dwell(yaps: dict[str, Any]) -> float:
    """The protocol's dwell time in microseconds; 0 if it states none."""
    return (yaps.get("sRXSPEC", {}).get("alDwellTime", [0])[0] or 0) / 1e3


def _space(yaps: dict[str, Any], sections: dict[str, str]) -> EncodedSpace:
    stated = _OVERSAMPLING.search(sections.get("Dicom", "") + sections.get("Meas", ""))
    readout_oversampling = (float(stated[1]) if stated else 0) or 2
    kspace = yaps.get("sKSpace", {})
    slab = yaps.get("sSliceArray", {}).get("asSlice", [{}])[0]
    base = kspace.get("lBaseResolution", 1)
    lines = kspace.get("lPhaseEncodingLines", base)
    is_3d = kspace.get("ucDimension") == _THREE_D
    partitions = kspace.get("lPartitions", 1) if is_3d else 1
    images = kspace.get("lImagesPerSlab", partitions) if is_3d else 1
    fov = tuple(float(slab.get(name, 0)) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    known = all(size > 0 for size in fov)
    if not known:
        fov = (base, lines, images)
    oversampling = (
        readout_oversampling,
        1 + kspace.get("dPhaseOversamplingForDialog", 0),
        1 + kspace.get("dSliceOversamplingForDialog", 0) * is_3d,
    )
    return EncodedSpace(
        matrix=(round(base * readout_oversampling), lines, partitions),
        fov=tuple(size * factor for size, factor in zip(fov, oversampling, strict=True)),
        recon_matrix=(base, max(round(base * fov[1] / fov[0]), 1), images),
        recon_fov=fov,
        in_millimetres=known,
    )
