"""Whether a sequence is the one that a scanner file was acquired with."""

import numpy as np

from admm_t2star.checks.kspace import are_lines_out_of_order, is_mirror_image
from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.raw_file import RawFile, kept_samples
from admm_t2star.io.fourier import to_image
from admm_t2star.io.pulseq.pairing import wrong_sequence
from admm_t2star.io.pulseq.playout import Playout
from admm_t2star.io.readouts.centres import first_two_echoes
from admm_t2star.io.readouts.grid_positions import offsets, on_grid, readout_size
from admm_t2star.io.readouts.grouping import same_shape_batches

_COUNTERS = {"LIN": "line", "PAR": "partition", "ECO": "echo"}
# The order of lines is checked in a central square of twice one of these sides.
_HALF_WIDTHS = (8, 7, 6)


def is_signed(raw: RawFile, playout: Playout, findings: Findings) -> bool:
    """Whether the scanner recorded the hash of this very file. Another file's hash is refused."""
    stated = playout.tables.signature
    if raw.signature is None:
        return False
    if raw.signature in playout.tables.checksums:
        return True
    if stated is not None and len(stated) == len(raw.signature) and stated != raw.signature:
        raise wrong_sequence(raw, playout, f"the scanner recorded the signature {raw.signature}")
    findings.warn(
        "sequence-differs",
        f"the text of {playout.path.name} is not what the scanner played",
        "if it was edited, check the echo times and the voxel size",
    )
    return False


def compare_headers(
    raw: RawFile, playout: Playout, rows: np.ndarray, index: np.ndarray, findings: Findings
) -> None:
    """Compares the file's own counters and dwell time of `rows` with the readouts `index`."""
    if np.ptp(rows["echo"]):  # else the scanner ignored the labels, and its counters mean nothing
        for label, counter in _COUNTERS.items():
            comparable = label in playout.labels and np.ptp(rows[counter])
            if comparable and np.ptp(rows[counter] - playout.labels[label][index]):
                raise wrong_sequence(
                    raw, playout, f"its labels are not the file's {counter} counters"
                )
    stated, played = rows["dwell"], 1e6 * playout.readouts["dwell"][index]
    # Siemens files, also as ISMRMRD, give a dwell time from the header, which is a placeholder.
    if not raw.conjugate and stated.all() and not np.allclose(stated, played, rtol=0.01):
        findings.warn(
            "sequence-differs",
            f"the file's dwell time is {stated[0]:g} µs and the sequence's {played[0]:g} µs",
            "check that --seq is the sequence that was played",
        )


def compare_samples(raw: RawFile, playout: Playout, readouts: np.ndarray, fov: np.ndarray) -> None:
    """Refuses a sequence if the samples do not look like k-space where it has placed them.

    Args:
        readouts: The sequence's readout for each row of the file.
        fov: Metres along the sequence's axes; 0 for one that is not encoded.
    """
    image = raw.table[raw.table["image"]]
    first = image[image["echo"] == 0]
    peaks, places = np.zeros(len(first)), np.zeros((len(first), 3))
    for batch in same_shape_batches(first, least_coils=8):  # the positions need room too
        row = first[batch[0]]
        magnitude = np.abs(raw.samples(first[batch])).max(1)[:, :: -1 if row["reversed"] else 1]
        points = playout.positions(readouts[first["source"][batch]])[:, kept_samples(row)]
        peaks[batch] = magnitude.max(1)
        places[batch] = points[np.arange(len(batch)), magnitude.argmax(1)]
    # Field gradients move the peak too, so this allows twice as much as a warning would.
    reach = np.maximum(np.abs(readouts["first"][first["source"]]).max(0) * fov / 8, 4)
    central = (np.abs(places) * fov <= reach).all(1)
    if peaks.max() > 1.5 * peaks[central].max(initial=0):
        raise wrong_sequence(
            raw, playout, "the strongest signal is not where it has the centre of k-space"
        )
    if raw.trajectories is not None:
        return
    if is_mirror_image(*first_two_echoes(raw, image)):
        raise wrong_sequence(raw, playout, "it reads the second echo in the other direction")
    # Two undersampled designs of one protocol have the same readouts, and cross the centre at
    # nearly the same time. Only the order of their lines tells them apart.
    if (centre := _full_centre(raw, first)) is not None and are_lines_out_of_order(centre):
        raise wrong_sequence(raw, playout, "the central lines do not fit each other in its order")


def _full_centre(raw: RawFile, rows: np.ndarray) -> np.ndarray | None:
    """`(coil, ky, kz, x)` of the largest square that is fully sampled."""
    steps = np.stack([offsets(rows, name) for name in ("line", "partition")], 1)
    for half in _HALF_WIDTHS:
        inside = np.flatnonzero(((steps >= -half) & (steps < half)).all(1))
        places, first = np.unique(steps[inside] @ [2 * half, 1], return_index=True)
        if len(places) == 4 * half**2:
            chosen, order = np.unique(inside[first], return_inverse=True)
            size = readout_size(raw.space.matrix[0], rows)
            data = to_image(on_grid(raw, rows[chosen], size)[order].astype(np.complex128))
            return np.moveaxis(data.reshape(2 * half, 2 * half, -1, size), 2, 0)
    return None
