"""ISMRMRD files, read in blocks with h5py."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import damaged, echo_planar, multiband
from admm_t2star.io.formats.hdf5_checks import check_dataset, check_heaps
from admm_t2star.io.formats.ismrmrd import records as layout
from admm_t2star.io.formats.ismrmrd.header import Header, parse_header
from admm_t2star.io.formats.raw_file import (
    READOUT,
    TICK,
    RawFile,
    chosen_measurement,
    left_over,
    repeat_any,
)
from admm_t2star.io.options import ReadOptions

_FROM_HEAD = {
    "samples": "number_of_samples",
    "coils": "active_channels",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "centre": "center_sample",
    "dwell": "sample_time_us",
    "position": "position",
}
_FROM_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
_FROM_COUNTERS |= {"echo": "contrast"}
_FROM_COUNTERS |= {name: name for name in ("slice", "average", "repetition", "set", "phase")}
_HEADS_AT_ONCE = 4096
_RECORDS_AT_ONCE = 64


def read_ismrmrd(path: Path, options: ReadOptions, findings: Findings) -> RawFile | None:
    if not (groups := _groups(path)):
        return None
    check_heaps(path)
    skipped = Counter[str]()
    if options.variable is None:
        group = groups[chosen_measurement(len(groups), options.measurement, findings)]
    elif (group := options.variable) not in groups:
        raise InputError(f"{path.name} has no group {group!r}; choose one of {', '.join(groups)}")
    with h5py.File(path, "r") as file:
        for name in ("xml", "data"):
            check_dataset(file[group][name].id, path)
        xml = np.ravel(file[group]["xml"][()])[0]
        header = parse_header(xml.decode(errors="replace") if isinstance(xml, bytes) else xml)
        records = file[group]["data"]
        limits.check_size("readouts", len(records), limits.MAX_READOUTS)
        parts = [_rows(*batch, header, path, skipped) for batch in _heads(records, path)]
    table, spaces, dimensions = map(np.concatenate, zip(*parts, strict=True))

    if (correction := _surface_coil_scan(table, header)).any():
        skipped["surface coil correction"] = int(correction.sum())
        table, spaces, dimensions = (column[~correction] for column in (table, spaces, dimensions))

    space = int(np.bincount(spaces[table["image"]], minlength=1).argmax())
    encoding = header.encodings[space]
    same_view = np.array([np.allclose(e.fov, encoding.fov, rtol=0.01) for e in header.encodings])
    foreign = (table["image"] & (spaces != space)) | (table["reference"] & ~same_view[spaces])
    if foreign.any():
        skipped["other encoding space"] = int(foreign.sum())
        found = f"{foreign.sum()} readouts of another encoding space were left out"
        findings.warn("several-encoding-spaces", found)
    kind = header.trajectories[space].lower()
    if kind == "epi":
        raise echo_planar(path)
    if header.is_multiband:
        raise multiband(path)
    unplaced = kind != "cartesian" and (dimensions[table["image"] & ~foreign] < 2).any()
    if unplaced and options.seq is None:
        raise InputError(
            f"{path.name} is not Cartesian ({kind}) but stores no trajectory; "
            "export it with one, or give --seq"
        )
    apart = (table["reference"] & ~foreign & (spaces != space)).any()
    return RawFile(
        path=path,
        format="ISMRMRD",
        table=table[~foreign],
        fetch=partial(_samples, path, group),
        trajectories=None if kind == "cartesian" else partial(_trajectories, path, group),
        space=encoding,
        echo_times=header.echo_times,
        frequency=header.frequency,
        acquisition=header.acquisition,
        exact_times=header.is_siemens,
        conjugate=header.is_siemens,  # converters copy the samples unchanged
        embedded_reference=False if apart else header.embedded_references[space],
        skipped=skipped,
    )


def _surface_coil_scan(table: np.ndarray, header: Header) -> np.ndarray:
    """The rows of a surface coil correction scan. Its flag can also mark lines of the image."""
    flagged = table["other_gain"] & ~table["noise"]
    plain = table[table["image"] & ~flagged]
    if not flagged.any() or not len(plain):
        return np.zeros(len(table), bool)
    other = ~np.isin(table["coils"], plain["coils"])
    other |= ~np.isin(table["samples"], plain["samples"]) & table["image"]
    if not header.is_siemens and repeat_any(table[flagged & ~other], plain):
        return flagged
    return flagged & other


def _heads(records: h5py.Dataset, path: Path) -> Iterator[tuple[int, np.ndarray]]:
    """The headers of the readouts in batches, each with the index of its first.

    HDF5 loads every sample even when asked for the headers alone. So uncompressed chunks are
    read directly: they hold only pointers to the samples.
    """
    head, offset = records.dtype.fields["head"][:2]
    size = records.id.get_type().get_size()
    is_bare = records.chunks and not records.id.get_create_plist().get_nfilters() and offset == 0
    if not is_bare or len(records.id.read_direct_chunk((0,))[1]) != size * records.chunks[0]:
        for start in range(0, len(records), _RECORDS_AT_ONCE):
            yield start, records[start : start + _RECORDS_AT_ONCE]["head"].copy()
        return
    # A pointer starts with its count of values, which the library allocates on trust.
    names = ["head", "traj", "data"]
    offsets = [records.dtype.fields[name][1] for name in names]
    stored = np.dtype(
        {"names": names, "formats": [head, "<u4", "<u4"], "offsets": offsets, "itemsize": size}
    )
    most = path.stat().st_size // 4
    chunk = records.chunks[0]
    step = chunk * max(_HEADS_AT_ONCE // chunk, 1)
    for start in range(0, len(records), step):
        stop = min(start + step, len(records))
        data = b"".join(records.id.read_direct_chunk((n,))[1] for n in range(start, stop, chunk))
        found = np.frombuffer(data, stored, stop - start)
        if max(found["traj"].max(), found["data"].max()) > most:
            raise damaged(path, "a readout claims more samples than the file holds")
        yield start, found["head"]


def _rows(
    start: int, heads: np.ndarray, header: Header, path: Path, skipped: Counter[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usable rows with their encoding spaces and trajectory sizes. The rest is counted."""

    def has(number: int) -> np.ndarray:
        return heads["flags"] & layout.flag(number) != 0

    rows = np.zeros(len(heads), READOUT)
    rows["source"] = start + np.arange(len(heads))
    for name, field in _FROM_HEAD.items():
        rows[name] = heads[field]
    for name, field in _FROM_COUNTERS.items():
        rows[name] = heads["idx"][field]
    rows["directions"] = np.stack([heads[f"{n}_dir"] for n in ("read", "phase", "slice")], 1)
    rows["noise"], rows["reversed"] = has(layout.NOISE), has(layout.REVERSED)
    rows["time"] = TICK * heads["acquisition_time_stamp"]
    rows["other_gain"] = has(layout.SURFACE_COIL)
    both = has(layout.REFERENCE_AND_IMAGE)
    rows["reference"] = (has(layout.REFERENCE) | both) & ~rows["noise"]
    rows["image"] = (~has(layout.REFERENCE) | both) & ~rows["noise"]
    reasons: dict[str, np.ndarray] = {}
    for number, reason in layout.NOT_IMAGE.items():
        reasons[reason] = reasons.get(reason, False) | (has(number) & ~rows["noise"])
    keep = left_over(reasons, skipped)
    spaces = np.where(keep & ~rows["noise"], heads["encoding_space_ref"], 0)
    if spaces.max() >= len(header.encodings):
        raise damaged(path, "its header lacks an encoding that the readouts refer to")
    if not rows["samples"][keep].all():
        raise damaged(path, "a readout has no samples")
    rows["line_centre"], rows["partition_centre"] = np.array(header.centres)[spaces].T
    if header.is_siemens:  # the converter keeps each line's own centre here
        own = heads["idx"]["user"][:, 5:7]
        stated = rows["reference"] & ~rows["image"] & own.any(1)
        rows["line_centre"][stated], rows["partition_centre"][stated] = own[stated].T
    return rows[keep], spaces[keep], heads["trajectory_dimensions"][keep]


def _field(path: Path, group: str, field: str, rows: np.ndarray) -> np.ndarray:
    """One field of the records as `(n, values)` float32. The rows must be in the file's order."""
    source = rows["source"]
    with h5py.File(path, "r") as file:
        is_run = source[-1] - source[0] + 1 == len(source)
        records = file[group]["data"][slice(source[0], source[-1] + 1) if is_run else source]
    return np.stack(list(records[field])).astype(np.float32, copy=False)


def _samples(path: Path, group: str, rows: np.ndarray) -> np.ndarray:
    values = _field(path, group, "data", rows).view(np.complex64)
    return values.reshape(len(rows), rows["coils"][0], rows["samples"][0])


def _trajectories(path: Path, group: str, rows: np.ndarray) -> np.ndarray:
    return _field(path, group, "traj", rows).reshape(len(rows), rows["samples"][0], -1)


def _groups(path: Path) -> list[str]:
    """The groups that hold acquisitions; none for any other HDF5 file."""
    with h5py.File(path, "r") as file:
        local = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        found = [n for n in local if isinstance(file[n], h5py.Group) and "xml" in file[n]]
        if found and not (found := [name for name in found if "data" in file[name]]):
            raise InputError(f"{path.name} is ISMRMRD without acquisitions; give the raw data file")
        return found
