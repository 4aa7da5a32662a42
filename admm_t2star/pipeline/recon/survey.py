"""The first pass, over few samples of a scan: all that must be known before any slice is solved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.centre import Centre, cartesian_centre, gridded_centre
from admm_t2star.calibration.coils import (
    compression_matrix,
    covariance,
    noise_level,
    outer_samples,
    whitening_matrix,
)
from admm_t2star.calibration.region import require_region
from admm_t2star.calibration.scale import coarse_magnitude, holds_signal, tissue_level
from admm_t2star.checks.sampling import check_centre
from admm_t2star.data.blocks import joined, parts_of
from admm_t2star.data.findings import Finding, Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.faults import all_zero
from admm_t2star.operators.fourier import grid_radius
from admm_t2star.parallel.machine import torch_threads
from admm_t2star.parallel.read_ahead import read_ahead
from admm_t2star.pipeline.recon.digests import scan_digest

# This many samples of outer k-space per slice measure the noise well enough.
_NOISE_SAMPLES = 1024
# With fewer noise samples, whitening would amplify the errors of their covariance.
_LEAST_NOISE_PER_COIL = 2


@dataclass(frozen=True)
class Survey:
    """What the first pass learns.

    Attributes:
        scale: The one factor by which the whole scan is divided.
        noise: The noise of one sample after that division.
        transforms: By slice, `(virtual coil, coil)`: whitening and compression. Slices that hold
            only noise are absent.
        centres: By slice, `(echo, virtual coil, cy, cz)`: the scaled calibration data.
        findings: What the user should know.
        scan: The one that was surveyed.
    """

    scale: float
    noise: float
    transforms: dict[int, Tensor]
    centres: dict[int, Tensor]
    findings: tuple[Finding, ...]
    scan: Scan

    @property
    def coils(self) -> int:
        """The most virtual coils that a slice has."""
        return max(map(len, self.transforms.values()))

    @cached_property
    def digest(self) -> str:
        """A hash that changes with any sample of the scan. It takes a pass over them all."""
        return scan_digest(self.scan, self.scan.noise if _has_enough_noise(self.scan) else None)


def survey_scan(scan: Scan, retained: float) -> Survey:
    """Measure the noise and the scale, and choose each slice's virtual coils."""
    centre, outer = _centre_of(scan), _outer_of(scan)
    central, peripheral = _collect(scan, [centre.wanted, outer])
    reference = centre if scan.reference is None else _centre_of(scan.reference)
    calibration = central
    if scan.reference is not None:
        calibration = _collect(scan.reference, [reference.wanted])[0]
    if scan.maps is None and scan.trajectory is None:
        require_region(torch.tensor((scan.reference or scan).mask))
    check_centre(scan, findings := Findings())

    white = torch.eye(scan.coils, dtype=torch.complex128)
    if _has_enough_noise(scan):
        white = whitening_matrix(torch.tensor(scan.noise))
    elif scan.noise is not None:
        evidence = f"{scan.noise.shape[1]} noise samples are too few, and were not used"
        findings.warn("noise-unused", evidence)

    noises, brightness, transforms, centres = [], [], {}, {}
    with torch_threads(1):  # on matrices this small, further threads only wait for each other
        for index in range(scan.slices):
            own, edge = (white @ data[index].to(white.dtype) for data in (central, peripheral))
            edge = edge[:, edge.ne(0).any(0)]
            edge_covariance = covariance(edge) if edge.numel() else torch.zeros_like(white)
            block = centre.assemble(own)
            if not holds_signal(block[0], edge_covariance):
                continue
            noises.append(noise_level(edge_covariance))
            brightness.append(coarse_magnitude(block[0], scan.matrix).float())
            if scan.reference is not None:
                block = reference.assemble(white @ calibration[index].to(white.dtype))
            spread = covariance(block.transpose(0, 1).flatten(1))
            matrix = compression_matrix(spread, noises[-1], retained)
            transforms[index] = matrix @ white
            centres[index] = torch.einsum("vc,ecyz->evyz", matrix, block).to(torch.complex64)
    if not transforms:
        if not any(block.data.any() for block in scan.blocks()):
            raise all_zero()
        raise InputError(
            "the centre of k-space holds only noise; check that the data are k-space centred at "
            "N//2, and the order of the axes (--axes)"
        )
    scale = tissue_level(torch.stack(brightness))
    for index in centres:
        centres[index] /= scale
    noise = float(np.median(noises)) / scale
    return Survey(scale, noise, transforms, centres, tuple(findings), scan)


def _has_enough_noise(scan: Scan) -> bool:
    return scan.noise is not None and scan.noise.shape[1] >= _LEAST_NOISE_PER_COIL * scan.coils


def _centre_of(scan: Scan) -> Centre:
    mask = torch.tensor(scan.mask)
    if scan.trajectory is None:
        return cartesian_centre(mask)
    return gridded_centre(torch.tensor(scan.trajectory), mask, scan.matrix)


def _outer_of(scan: Scan) -> Tensor:
    if scan.trajectory is None:
        radius = grid_radius(scan.matrix)
    else:
        radius = torch.tensor(scan.trajectory).norm(dim=-1)
    outer = outer_samples(radius, torch.tensor(scan.mask))
    stride = -(-int(outer.sum()) // _NOISE_SAMPLES)
    return outer & (outer.flatten().cumsum(0) % stride == 0).view_as(outer)


def _collect(scan: Scan, selections: list[Tensor]) -> list[Tensor]:
    """For each selection of samples, `(slice, coil, n)` in flat order."""
    flags = [selection.flatten().numpy() for selection in selections]
    columns = [np.cumsum(flag) - 1 for flag in flags]
    found = [np.zeros((flag.sum(), scan.coils, scan.slices), np.complex64) for flag in flags]
    for block in read_ahead(joined(parts_of(scan.blocks, np.flatnonzero(np.any(flags, 0))))):
        slices = slice(block.first_slice, block.first_slice + block.data.shape[2])
        for flag, column, target in zip(flags, columns, found, strict=True):
            chosen = flag[block.positions]
            target[column[block.positions[chosen]], :, slices] += block.data[chosen]
    return [torch.from_numpy(target).permute(2, 1, 0) for target in found]
