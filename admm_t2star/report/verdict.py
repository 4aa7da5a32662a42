"""What a run's report says first: whether to trust the maps, and why."""

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.report.layout import verdict


def run_verdict(maps: Maps, tissue: tuple[np.ndarray, ...]) -> str:
    """Follows the run's warnings, and has no limits of its own. `tissue` indexes the maps."""
    headline = "No warnings"
    if maps.failed_slices:
        headline = f"Incomplete: {_counted(len(maps.failed_slices), 'slice')} failed"
    elif maps.warnings:
        headline = f"Check before use: {_counted(len(maps.warnings), 'warning')}"
    reasons = [("Warning", warning) for warning in maps.warnings]
    if (misfit := maps.provenance.get("Misfit")) is not None:
        text = (
            f"the images miss the samples by {_rounded(misfit)} times the energy of the noise. "
            "A good map gives 1 to a few; far more means lost detail, or underestimated noise."
        )
        reasons.append(("Misfit", text))
    if len(tissue[0]):
        reasons.append(("Decay", _decay(maps, tissue)))
    if len(tissue[0]) and maps.uncertainty is not None:
        typical, wide = np.percentile(maps.uncertainty[tissue], (50, 90))
        r2star = np.median(maps.r2star[tissue])
        text = (
            f"the 90% interval is typically ±{_rounded(typical)} /s, beside a typical R2* of "
            f"{_rounded(r2star)} /s; in a tenth of the tissue it exceeds ±{_rounded(wide)} /s. "
            f"It leaves out motion, {_left_out(maps)}."
        )
        reasons.append(("Uncertainty", text))
        if not maps.warnings:
            headline += f"; a voxel's R2* is typically known to ±{_rounded(typical)} /s"
    reasons += [("Note", note) for note in maps.notes]
    return verdict(headline, reasons, doubt=bool(maps.warnings or maps.failed_slices))


def _decay(maps: Maps, tissue: tuple[np.ndarray, ...]) -> str:
    model = "the signal model" if "SignalModel" in maps.provenance else "an exponential"
    model = model if maps.fat_fraction is None else "the fit of water and fat"
    text = f"{model} typically misses the echoes by {np.median(maps.residual[tissue]):.1%}"
    if noise := maps.provenance.get("RelativeNoise"):
        text += f"; the noise is {noise:.1%} of the tissue's signal"
    return f"{text}."


def _left_out(maps: Maps) -> str:
    if maps.fat_fraction is not None:
        return "swaps of water and fat, and a wrong spectrum of fat"
    if "SignalModel" in maps.provenance:
        return "and whatever the signal model lacks"
    return "fat and any decay that is not exponential"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _rounded(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):g}"
