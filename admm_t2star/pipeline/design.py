"""From a protocol to the files that a scanner needs."""

from collections.abc import Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.text.echo_times import checked_echo_times
from admm_t2star.report.design_page import render_design
from admm_t2star.sequence.plan import Design
from admm_t2star.sequence.prescription import Prescription

FILES = MASK, ORDER, SEQUENCE, REPORT = "mask.npy", "order.csv", "sequence.seq", "report.html"


def design(
    size: Sequence[int],
    voxel_size: Sequence[float] | float,
    echo_times: Sequence[float] | np.ndarray,
    *,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Design:
    """Masks, their order and a Pulseq sequence for a 3D multi-echo gradient-echo scan.

    The sequence has never been run on a scanner. SAR and nerve stimulation are for the site and
    its scanner to check.

    Args:
        size: Voxels along the readout, the lines and the partitions.
        voxel_size: Millimetres along the same axes, or one size for all three.
        echo_times: Seconds.
        output: The folder for mask.npy, order.csv, sequence.seq and report.html. Without one,
            nothing is written.
        overwrite: Whether earlier files may be replaced.
        **options: `repetition_time` in seconds, `rate`, `readout` and so on: see docs/design.md.

    Raises:
        InputError: The protocol cannot be played. For a time that is too short, the message has
            the shortest that can.
    """
    known = {field.name for field in fields(Prescription)}
    if unknown := options.keys() - known:
        raise InputError(f"{min(unknown)} is no option; use one of {', '.join(sorted(known))}")
    sides = tuple(np.ravel(voxel_size).tolist())
    prescription = Prescription(
        size=tuple(np.ravel(size).tolist()),
        voxel_size=sides * 3 if len(sides) == 1 else sides,
        echo_times=tuple(sorted(checked_echo_times(echo_times).tolist())),
        **options,
    )
    if output is None:
        return Design.of(prescription)
    folder = OutputFolder(Path(output), "design", FILES, overwrite)
    planned = Design.of(prescription)
    with folder.publish() as staging:
        _write(staging, planned)
    return planned


def _write(folder: Path, planned: Design) -> None:
    from admm_t2star.sequence.blocks import waveforms, write_sequence  # slow to import

    np.save(folder / MASK, planned.mask)
    rows = np.dstack([*np.indices(planned.order.shape[:2]), planned.order]).reshape(-1, 4)
    np.savetxt(folder / ORDER, rows, "%d", ",", header="tr,echo,line,partition", comments="")
    write_sequence(folder / SEQUENCE, planned)
    # The TR with the longest jumps shows best what happens between the echoes.
    shown = int(np.abs(np.diff(planned.order, axis=1)).sum((1, 2)).argmax())
    page = render_design(planned, shown, waveforms(planned, shown))
    (folder / REPORT).write_text(page, encoding="utf-8")
