"""Verdicts on a separation of water and fat, whether it came from images or from k-space."""

from collections.abc import Sequence

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.voxelwise.tissue import typical_signal
from admm_t2star.water_fat.precession import Precession

# Shares of the tissue that call for a warning: ambiguous, and fatty under a doubtful sign.
_MUCH_AMBIGUOUS, _SOME_FAT = 0.01, 0.02
# A residual, over the norm of the echoes, beyond which the model is in doubt.
_POOR_FIT = 0.25
# The half-width of the fat fraction's interval in points, beyond which it spans all that a liver
# can hold. Without an interval, a decay must be this many times `fast_decay`.
_UNDETERMINED, _FAR_TOO_FAST = 20.0, 3.0
_MUCH_UNDETERMINED = 0.05


def check_separation(
    tissue: Sequence[np.ndarray],
    precession: Precession | None,
    echoes: int,
    bipolar: bool,
    findings: Findings,
) -> None:
    """Warns of a poor fit and of swaps, and notes the limits of the fat fraction.

    Args:
        tissue: W + F, the fat fraction, the residual and the ambiguous mask, each `(voxel,)`.
        precession: Its sign, and how sure that is; None for a fit of magnitudes.
        echoes: How many the scan has.
        bipolar: Whether the phase of a bipolar readout was found and removed.
        findings: Gets the verdicts.
    """
    s0, fat_fraction, residual, ambiguous = tissue
    if len(residual) and (typical := np.median(residual)) > _POOR_FIT:
        findings.warn(
            "poor-fit",
            f"water and fat miss the echoes by {typical:.0%} in a typical voxel",
            "unless the scan is that noisy, check the echo times, the field strength and the "
            "units of the phase",
        )
    # Dim voxels count for less, as air that passes for signal is always ambiguous.
    weight = s0 * (residual < _POOR_FIT)
    weight = np.minimum(weight, typical_signal(weight))
    weight = weight / (weight.sum() or 1)
    if (share := weight[ambiguous].sum()) > _MUCH_AMBIGUOUS:
        findings.warn(
            "possible-swaps",
            f"water and fat may be swapped in {share:.0%} of the tissue, which fits about as well "
            "either way",
            "check the fat fraction in the ambiguous mask against the anatomy",
        )
    findings.note(
        "no-t1-correction",
        "the fat fraction is a proton-density one only at a low flip angle, as T1 is not corrected",
    )
    if precession is None:
        findings.note(
            "water-dominant",
            "without phase, water is taken to outweigh fat in every voxel, so a fat fraction "
            "above 50% reads as about its complement",
            "give the phase images for the whole range",
        )
        return
    _check_sign(precession, weight[fat_fraction > 50].sum() > _SOME_FAT, findings)
    if echoes == 3 and bipolar:
        findings.warn(
            "three-bipolar-echoes",
            "three echoes tell the phase of a bipolar readout only roughly, so the fat fraction "
            "may be biased",
            "acquire four or more, or use a monopolar readout",
        )
    elif echoes == 3:
        findings.note(
            "three-echoes",
            "three echoes can hide the phase of a bipolar readout, which would bias the fat "
            "fraction",
            "if the readout was bipolar, acquire four or more",
        )


def check_iron(maps: Maps, model: EchoModel, findings: Findings) -> None:
    """Warns of a region in which the signal is gone before the echoes can tell its fat."""
    if maps.tissue is None or not maps.tissue.any():
        return
    width, rates = maps.fat_fraction_uncertainty, maps.r2star
    lost = maps.tissue & (rates > (_FAR_TOO_FAST if width is None else 1) * model.fast_decay)
    if width is not None:
        lost &= width > _UNDETERMINED
    if lost.sum() <= _MUCH_UNDETERMINED * maps.tissue.sum():
        return
    # Lung and bone decay as fast, but hold few protons. S0 may have been capped at the first echo.
    most = maps.s0[lost] * np.exp(rates[lost] * model.times[0])
    lost[lost] = most > typical_signal(maps.s0[maps.tissue]) / 4
    # Single voxels and the rims of organs are no region.
    lost &= local_sum(np.atleast_3d(lost).astype(np.uint8), 2).reshape(lost.shape) > 12
    if (share := lost.sum() / maps.tissue.sum()) > _MUCH_UNDETERMINED:
        findings.warn(
            "fat-undetermined",
            f"in {share:.0%} of the tissue, R2* is about {np.median(rates[lost]):.0f}/s, as under "
            "iron overload, and the signal is gone too soon to tell the fat fraction",
            "do not use the fat fraction there, and compare R2* with that of one exponential, as "
            "false fat lowers it; acquire earlier and closer echoes",
        )


def _check_sign(precession: Precession, has_fat: bool, findings: Findings) -> None:
    sign = precession.sign
    if has_fat and not precession.certain:
        findings.warn(
            "precession-sign-doubtful",
            "the sign of precession is in doubt",
            f"if water and fat are swapped everywhere, give --precession-sign {-sign}",
        )
    if precession.contradicted:
        findings.warn(
            "precession-sign-contradicted",
            f"the sign of precession was given as {sign}, but {-sign} fits the data better",
            "leave out --precession-sign unless the anatomy bears it out",
        )
    if not precession.certain:
        findings.note(
            "precession-sign-assumed",
            f"the data hardly tell the sign of precession, which was taken as {sign}",
            "the sign of the field map depends on it",
        )
