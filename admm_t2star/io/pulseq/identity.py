"""Whether a sequence is the one that a scanner file was acquired with."""

import numpy as np

from admm_t2star.checks.kspace import is_mirror_image
from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.raw_file import RawFile, kept_samples
from admm_t2star.io.pulseq.order_check import is_out_of_order
from admm_t2star.io.pulseq.pairing import foreign
from admm_t2star.io.pulseq.playout import Playout
from admm_t2star.io.readouts.grouping import batches, rows_per_block, same_shape
from admm_t2star.io.readouts.reversed_echoes import first_two_echoes

_COUNTERS = {"LIN": "line", "PAR": "partition", "ECO": "echo"}


def is_signed(raw: RawFile, playout: Playout, findings: Findings) -> bool:
    """Whether the scanner recorded the hash of this very file. Another file's hash is refused."""
    stated = playout.tables.signature
    if raw.signature is None:
        return False
    if raw.signature in playout.tables.checksums:
        return True
    if stated is not None and len(stated) == len(raw.signature) and stated != raw.signature:
        raise foreign(raw, playout, f"the scanner recorded the signature {raw.signature}")
    findings.warn(
        "sequence-differs",
        f"the text of {playout.path.name} is not what the scanner played",
        "if it was edited, check the echo times and the voxel size",
    )
    return False


def compare_headers(
    raw: RawFile, playout: Playout, rows: np.ndarray, index: np.ndarray, findings: Findings
) -> None:
    """For image rows as the file has them, which are the readouts `index` of the sequence."""
    if np.ptp(rows["echo"]):  # else the scanner ignored the labels, and its counters mean nothing
        for label, counter in _COUNTERS.items():
            comparable = label in playout.labels and np.ptp(rows[counter])
            if comparable and np.ptp(rows[counter] - playout.labels[label][index]):
                raise foreign(raw, playout, f"its labels are not the file's {counter} counters")
    stated, played = rows["dwell"], 1e6 * playout.readouts["dwell"][index]
    # Siemens files, also as ISMRMRD, give a dwell time from the header, which is a placeholder.
    if not raw.conjugate and stated.all() and not np.allclose(stated, played, rtol=0.01):
        findings.warn(
            "sequence-differs",
            f"the file's dwell time is {stated[0]:g} µs and the sequence's {played[0]:g} µs",
            "check that --seq is the sequence that was played",
        )


def compare_samples(raw: RawFile, playout: Playout, readouts: np.ndarray, fov: np.ndarray) -> None:
    """For a placed file, with the sequence's readout for each of its rows.

    Args:
        fov: Metres along the sequence's axes; 0 for one that is not encoded.
    """
    image = raw.table[raw.table["image"]]
    first = image[image["echo"] == 0]
    peaks, places = np.zeros(len(first)), np.zeros((len(first), 3))
    for group in same_shape(first):
        row = first[group[0]]
        for batch in batches(group, rows_per_block(max(row["coils"], 8), row["samples"])):
            magnitude = np.abs(raw.samples(first[batch])).max(1)[:, :: -1 if row["reversed"] else 1]
            points = playout.positions(readouts[first["source"][batch]])[:, kept_samples(row)]
            peaks[batch] = magnitude.max(1)
            places[batch] = points[np.arange(len(batch)), magnitude.argmax(1)]
    # Field gradients move the peak too, so this allows twice as much as a warning would.
    reach = np.maximum(np.abs(readouts["first"][first["source"]]).max(0) * fov / 8, 4)
    central = (np.abs(places) * fov <= reach).all(1)
    if peaks.max() > 1.5 * peaks[central].max(initial=0):
        raise foreign(
            raw, playout, "the strongest signal is not where it has the centre of k-space"
        )
    if raw.trajectories is None and is_mirror_image(*first_two_echoes(raw, image)):
        raise foreign(raw, playout, "it reads the second echo in the other direction")
    if raw.trajectories is None and is_out_of_order(raw, first):
        raise foreign(raw, playout, "the central lines do not fit each other in its order")
