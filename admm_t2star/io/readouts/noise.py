"""Noise-only readouts, brought to the noise level of the assembled data."""

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.io.formats.raw_file import RawFile, lengths
from admm_t2star.io.fourier import to_image, to_kspace
from admm_t2star.io.readouts.grouping import same_shape


def scaled_noise(
    raw: RawFile, image: np.ndarray, findings: Findings, *, band: float, variance: float
) -> np.ndarray | None:
    """The noise samples as `(coil, n)`, or None without usable noise lines.

    Args:
        band: The central share of the bandwidth that the data keep. Cutting the same from the
            noise leaves out the edges, which the receiver's filter damps.
        variance: What averaging and zero filling have done to the variance of the data.
    """
    everything = raw.table[raw.table["noise"]]
    rows = everything[everything["coils"] == image["coils"][0]]
    if not len(rows):
        if len(everything):
            findings.warn("noise-unused", "the noise lines come from other coils and are not used")
        return None
    rows = rows[max(same_shape(rows), key=len)]
    length = int(lengths(rows)[0])
    kept = max(round(length * band), 1)
    rows = rows[: max(limits.MAX_NOISE_SAMPLES // length, 1)]
    noise = raw.samples(rows)
    if kept < length:
        noise = to_kspace(to_image(noise, kept))
    if not noise.any():
        findings.warn("noise-unused", "the noise lines are all zero and are not used")
        return None
    dwell, own = float(image["dwell"][0]), float(rows["dwell"][0])
    if 0 < dwell < np.inf and 0 < own < np.inf:
        variance *= own / dwell
    return noise.transpose(1, 0, 2).reshape(noise.shape[1], -1) * np.float32(np.sqrt(variance))
