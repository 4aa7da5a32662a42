"""What a run's report says first: whether to trust the maps, and why."""

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.report.layout import verdict
from admm_t2star.report.slider import jumps


def run_verdict(
    maps: Maps, outputs: ModelOutputs, tissue: tuple[np.ndarray, ...], slices: int
) -> str:
    """The box at the top, which only repeats the run's findings.

    `tissue` indexes the maps, and `slices` is how many the slider has.
    """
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
        reasons.append(("Decay", _decay(maps, outputs.model, tissue)))
    if len(tissue[0]) and maps.uncertainty is not None:
        typical, wide = np.percentile(maps.uncertainty[tissue], (50, 90))
        r2star = np.median(maps.r2star[tissue])
        text = (
            f"the 90% interval is typically ±{_rounded(typical)} /s, beside a typical "
            f"{outputs.rate} of {_rounded(r2star)} /s; in a tenth of the tissue it exceeds "
            f"±{_rounded(wide)} /s. It leaves out motion, {outputs.omitted}."
        )
        reasons.append(("Uncertainty", text))
        if not maps.warnings:
            headline += f"; a voxel's {outputs.rate} is typically known to ±{_rounded(typical)} /s"
    reasons += [("Note", note) for note in maps.notes]
    named = [each for each in maps.findings if each.level == "warning" and slices > 1]
    buttons = {str(each): jumps([n for n in each.slices if 0 <= n < slices]) for each in named}
    return verdict(headline, reasons, bool(maps.warnings or maps.failed_slices), buttons)


def _decay(maps: Maps, model: str, tissue: tuple[np.ndarray, ...]) -> str:
    text = f"{model} typically misses the echoes by {np.median(maps.residual[tissue]):.1%}"
    if noise := maps.provenance.get("RelativeNoise"):
        text += f"; the noise is {noise:.1%} of the tissue's signal"
    return f"{text}."


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _rounded(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):g}"
