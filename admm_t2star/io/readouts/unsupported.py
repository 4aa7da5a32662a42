"""Refuses scans that a header passes off as plain Cartesian or 2D ones."""

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import echo_planar
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.readouts.grid_positions import line_energies, most_central
from admm_t2star.io.readouts.grouping import groups, labels


def refuse_echo_planar(raw: RawFile, image: np.ndarray) -> None:
    """Whatever the header says: only EPI turns around from line to line within one echo."""
    if raw.from_sequence or (raw.placeholder_header and not image["echo"].any()):
        return  # the echo times are known, or the counters may be placeholders too
    turns = []
    for group in groups(labels(image["echo"], image["slice"])):
        rows = image[group]
        next_line = np.diff(rows["line"]) != 0
        turns.append((rows["reversed"][1:] != rows["reversed"][:-1])[next_line])
    if (found := np.concatenate(turns)).sum() > len(found) / 2:
        raise echo_planar(raw.path)


def refuse_partitions_as_slices(raw: RawFile, image: np.ndarray, findings: Findings) -> None:
    """Refuse a 3D scan that counts its kz planes as slices, as ge_to_ismrmrd writes it."""
    if raw.placeholder_header or raw.space.matrix[2] == 1 or not image["slice"].any():
        return
    first = image[image["echo"] == 0]
    central = [first[group][most_central(first[group], 1)] for group in groups(first["slice"])]
    peaks = np.sqrt([line_energies(raw, row)[0] for row in central])
    # Slices are about equally bright, where k-space falls off steeply from its central plane.
    # Of many slices, the outer ones may miss the object.
    alike = np.quantile(peaks, 0.25) > peaks.max() / 2
    if not (alike or (len(peaks) >= 8 and np.median(peaks) > 0.6 * peaks.max())):
        raise InputError(
            f"{raw.path.name} has the header of a 3D scan but counts its partitions as slices; "
            "export them as kspace_encode_step_2, or, for 2D slices, with an encoded matrix z of 1"
        )
    found = "the header describes a 3D scan, but the data look like 2D slices and were read so"
    findings.warn("read-as-2d", found)
