"""The samples that are kept of a fully sampled scan: drawn, or the user's own."""

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.read import read_array
from admm_t2star.pipeline.api import EchoTimes, FilePath, Source, open_scan
from admm_t2star.sampling.density import Falloff, stratified_masks
from admm_t2star.sampling.masks import Pattern, central_block, line_mask, poisson_disk
from admm_t2star.sequence.prescription import Prescription, affordable_centre

SAMPLINGS = ("uniform", "variable", "lines")
WHOLE_READOUTS = "whole readouts"


@dataclass(frozen=True)
class Undersampling:
    """How masks are drawn; `poisson_disk` explains the attributes."""

    rate: float = 0.1
    d_min: float = 2.0
    calibration: int = 24
    pattern: Pattern = "independent"
    variable_density: bool = False

    def draw(
        self,
        matrix: tuple[int, int],
        echoes: int,
        trajectory: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A fresh bool mask, shaped like `Scan.mask`. A trajectory loses whole readouts."""
        if trajectory is not None:
            return random_readouts(trajectory, self.rate, rng)
        return poisson_disk(
            matrix,
            echoes,
            self.rate,
            d_min=self.d_min,
            calibration=self.calibration,
            pattern=self.pattern,
            variable_density=self.variable_density,
            seed=rng,
        ).mask


def drawn_mask(scan: Scan, sampling: str, rate: float, seed: int) -> np.ndarray:
    """A mask of one of the `SAMPLINGS`; "variable" is the default of `design`."""
    rng = np.random.default_rng(seed)
    if scan.trajectory is not None:
        return random_readouts(scan.trajectory, rate, rng) & scan.mask
    turned = sampling == "lines" and scan.readout_axis == 0
    lines, points = scan.matrix[::-1] if turned else scan.matrix
    plane = (lines, 1) if sampling == "lines" else scan.matrix
    samples = round(rate * math.prod(plane))
    centre = affordable_centre(plane, samples)
    if rate < 1 and samples <= (needed := central_block(plane, centre).sum()):
        raise InputError(
            f"a rate of {rate:g} leaves nothing beyond the centre that calibration needs; give a "
            f"--rate above {(needed + 1) / math.prod(plane):.2g}"
        )
    if sampling == "lines":
        mask = line_mask((lines, points), scan.echoes, rate, centre, rng)
        mask = mask.swapaxes(1, 2) if turned else mask
    elif sampling == "variable":
        chances = Falloff().probabilities(plane, samples, centre)
        mask = stratified_masks(chances, scan.echoes, Prescription.pattern, rng)
    else:
        mask = Undersampling(rate, calibration=centre).draw(plane, scan.echoes, None, rng)
    return mask & scan.mask


def can_be_played(mask: np.ndarray, scan: Scan) -> bool:
    """False if the mask keeps only parts of the readouts of a 2D scan."""
    if scan.readout_axis is None:
        return True
    touched = mask.any(scan.readout_axis + 1, keepdims=True)
    return bool((mask == (touched & scan.mask)).all())


def random_readouts(trajectory: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    masks = []
    for points in trajectory:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        readout = np.cumsum([0, *(steps > 8 * np.median(steps))])  # a jump starts a new one
        count = readout[-1] + 1
        masks.append(np.isin(readout, rng.permutation(count)[: max(round(share * count), 1)]))
    return np.array(masks)


def sampling_mask(
    given: np.ndarray | FilePath, source: Source, echo_times: EchoTimes, reading: dict[str, Any]
) -> np.ndarray:
    """On the scan's grid, from any of the shapes that `recon --mask` takes."""
    if not isinstance(source, str | PathLike):
        return open_scan(source, echo_times, mask=given_array(given) != 0, **reading).mask
    if isinstance(given, str | PathLike):
        return open_scan(source, echo_times, mask=given, **reading).mask
    return given_array(given) != 0


def for_each_echo(mask: np.ndarray, scan: Scan) -> np.ndarray:
    if mask.shape not in (scan.mask.shape, scan.mask.shape[1:]):
        raise InputError(f"--mask has shape {mask.shape}; give one of {scan.mask.shape}")
    return np.broadcast_to(mask, scan.mask.shape)


def given_array(given: np.ndarray | FilePath) -> np.ndarray:
    return read_array(Path(given)) if isinstance(given, str | PathLike) else np.asarray(given)
