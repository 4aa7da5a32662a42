"""Reference lines: embedded ones are samples of their echoes, and a separate scan calibrates."""

import numpy as np

from admm_t2star.checks.kspace import peak_tolerance
from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.raw_file import RawFile, repeat_any
from admm_t2star.io.readouts.grid_positions import line_energies, offsets, readout_size


def are_embedded(raw: RawFile, image: np.ndarray, reference: np.ndarray) -> bool:
    """Whether lines that are flagged for calibration alone were acquired as part of the echoes."""
    if raw.embedded_reference is False or not len(reference):
        return False
    alike = all(np.isin(reference[name], image[name]).all() for name in ("coils", "samples"))
    if not alike or not np.isin(reference["echo"], image["echo"]).all():
        return False
    # Embedded lines fill the gaps between the others. A scan of its own acquires those again.
    in_every_echo = np.isin(image["echo"], reference["echo"]).all()
    return bool(raw.embedded_reference and in_every_echo) or not repeat_any(reference, image)


def separate_reference(
    raw: RawFile,
    rows: np.ndarray,
    image: np.ndarray,
    grid: tuple[int, int, int],
    findings: Findings,
) -> np.ndarray | None:
    """The first echo of a separate scan, centred on `grid`; None if there is no usable one."""
    if rows["image"].all():
        return None
    rows = rows[rows["echo"] == rows["echo"][~rows["image"]].min()]
    rows["echo"] = 0
    if not rows["centre"].any():
        rows["centre"] = rows["samples"] // 2
    fits = (
        (rows["coils"] == image["coils"][0]).all()
        and readout_size(grid[0], rows) == grid[0]
        and bool(np.ptp(rows["partition"])) == (grid[2] > 1)
        and np.array_equal(np.unique(rows["slice"]), np.unique(image["slice"]))
    )
    if not fits:
        why = "has other coils, slices or readouts than the echoes"
        findings.warn("reference-unused", f"the reference scan {why} and is not used")
        return None
    brightest = rows[line_energies(raw, rows).argmax()]
    inside = np.ones(len(rows), bool)
    for counter, size in zip(("line", "partition"), grid[1:], strict=True):
        # The scan may count from 0, while the header knows only the centre of the echoes.
        peak, middle = brightest[counter], (rows[counter].min() + rows[counter].max() + 1) // 2
        centre = min(brightest[f"{counter}_centre"], middle, key=lambda at: abs(at - peak))
        rows[f"{counter}_centre"] = centre if abs(centre - peak) <= peak_tolerance(size) else peak
        steps = offsets(rows, counter) + size // 2
        inside &= (steps >= 0) & (steps < size)
    return rows[inside]
