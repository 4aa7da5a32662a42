"""The centre of k-space: what the file or the user says, and where the data have it."""

from collections.abc import Mapping

import numpy as np

from admm_t2star.checks.kspace import off_centre_peak, warn_off_centre
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.readouts.grid_positions import indices, line_energies, most_central, on_grid
from admm_t2star.io.readouts.grouping import rows_per_block

_CENTRES = {"sample": "centre", "line": "line_centre", "partition": "partition_centre"}


def settle_centres(image: np.ndarray, given: Mapping[str, int], findings: Findings) -> None:
    """In place. A centre of 0 is a field that was never filled in, unless the user gives it."""
    unset = []
    for name, field in _CENTRES.items():
        last = image["samples"].max() - 1 if name == "sample" else image[name].max()
        if name in given:
            if given[name] > last:
                raise InputError(
                    f"--kspace-centre is beyond the last {name}; give {name}=0 to {name}={last}"
                )
            image[field] = given[name]
        elif name == "partition" and not np.ptp(image[name]):
            image[field] = image[name]
        elif not image[field].any() and last > 0:
            image[field] = image["samples"] // 2 if name == "sample" else (last + 1) // 2
            unset.append(name)
    if unset:
        found = f"the file names no central {' or '.join(unset)}; the middle one was taken"
        findings.warn("centre-guessed", found)


def check_stated_centres(
    raw: RawFile, image: np.ndarray, grid: tuple[int, int, int], findings: Findings
) -> None:
    """Look for the energy peak in an even spread of lines, and around the centre and the best."""
    first = image[image["echo"] == 0]
    budget = max(rows_per_block(first["coils"][0], grid[0]) // 3, 8)
    spread = np.arange(0, len(first), -(-len(first) // budget))
    chosen = np.union1d(most_central(first, budget), spread)
    if len(chosen) < len(first):
        best, moved = first[chosen[line_energies(raw, first[chosen]).argmax()]], first.copy()
        moved["line_centre"], moved["partition_centre"] = best["line"], best["partition"]
        chosen = np.union1d(chosen, most_central(moved, budget))
    rows = first[chosen]
    energy = np.abs(on_grid(raw, rows, grid[0])).max(1).astype(float) ** 2
    if not energy.any():
        raise all_zero()
    best, found = rows[energy.max(1).argmax()], {}
    if (peak := off_centre_peak(energy.max(0))) is not None:
        found["sample"] = best["centre"] + peak - grid[0] // 2, best["centre"]
    for counter, size in zip(("line", "partition"), grid[1:], strict=True):
        profile = np.zeros(size)
        np.maximum.at(profile, indices(rows, counter, size), energy.max(1))
        if off_centre_peak(profile) is not None:
            found[counter] = best[counter], best[f"{counter}_centre"]
    for name, (at, stated) in found.items():
        advice = f"if the header is wrong, give --kspace-centre {name}={at}"
        advice = "check the shim" if raw.from_sequence else advice
        warn_off_centre(at, stated, f"the {name}s", advice, findings)
