"""Verdicts on which samples of k-space were acquired."""

import torch

from admm_t2star.calibration.region import find_region
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.operators.fourier import resize_centred

# Twice the side of ESPIRiT's kernel. A smaller region holds too few patches to span the coils.
_LEAST_CALIBRATION = 12


def check_centre(scan: Scan, findings: Findings) -> None:
    """Warns of a centre of k-space with gaps, or too small for the coil maps."""
    _check_gaps(scan, findings)
    _check_calibration(scan, findings)


def _check_calibration(scan: Scan, findings: Findings) -> None:
    source = scan.reference or scan
    if scan.maps is not None or scan.coils == 1 or source.trajectory is not None:
        return
    region = find_region(torch.tensor(source.mask))
    # A block of even size loses a centred line when its axis is reversed.
    if region and any(
        side < min(size, _LEAST_CALIBRATION - 1)
        for side, size in zip(region.shape, source.matrix, strict=True)
    ):
        findings.warn(
            "small-calibration",
            f"the fully sampled centre of k-space is only {min(region.shape)} samples wide, so "
            "the coil sensitivities, and with them the maps, may be far off",
            f"acquire a calibration region of at least {_LEAST_CALIBRATION}, better 24, samples "
            "along each axis, or give --maps",
        )


def _check_gaps(scan: Scan, findings: Findings) -> None:
    """Most of an echo's signal lies in a few central samples, so a gap there reads as decay."""
    if scan.trajectory is not None or scan.reference is not None:
        return
    centre = (min(scan.matrix[0], 4), min(scan.matrix[1], 4))
    shares = resize_centred(torch.tensor(scan.mask), centre).float().mean((1, 2))
    if thin := [str(echo + 1) for echo, share in enumerate(shares) if share < 0.75]:
        findings.warn(
            "centre-not-sampled",
            f"the centre of k-space is not fully sampled in echo {', '.join(thin)}, so the maps "
            "may be far off",
            "acquire it in every echo",
        )
