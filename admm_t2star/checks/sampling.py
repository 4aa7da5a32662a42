"""Verdicts on which samples of k-space were acquired."""

import torch

from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.operators.fourier import resize_centred


def check_centre(scan: Scan, findings: Findings) -> None:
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
