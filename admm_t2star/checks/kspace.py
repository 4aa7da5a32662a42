"""Whether data look like the centred k-space of a multi-echo scan. The readers run these."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from admm_t2star.data.findings import Findings
from admm_t2star.data.limits import latest_echo

# Seconds. A later echo suggests that the times are in another unit.
# As a share of the latest time that is accepted.
_UNUSUALLY_LATE = 0.4
# The order of lines is judged in this many planes and coil combinations, by patches of this size.
_PLANES = _COILS = 4
_PATCH = (3, 2)
# The strength of the third coil combination beside the first. With less, the rank says too little.
_LEAST_DIVERSITY = 0.04
# How far one move of lines, and all moves together, must lower `_log_volume` to count.
_CLEAR_STEP, _CLEAR_GAIN = 0.01, 0.1


def peak_tolerance(size: int) -> int:
    """How many steps coil phase and field gradients may move the peak of k-space."""
    return max(3, size // 32)


def off_centre_peak(energy: np.ndarray) -> int | None:
    """The peak of an energy profile through k-space, if it is clearly not at the centre N//2."""
    centre, tolerance = len(energy) // 2, peak_tolerance(len(energy))
    near = energy[max(centre - tolerance, 0) : centre + tolerance + 1]
    return int(energy.argmax()) if energy.max() > 2 * near.max() else None


def warn_off_centre(peak: int, centre: int, along: str, advice: str, findings: Findings) -> None:
    """Reports a peak, with both indices counted as the input counts them."""
    evidence = f"the k-space energy peaks at index {peak} along {along}, not at the centre {centre}"
    findings.warn("off-centre-peak", evidence, advice)


def check_centred(energy: np.ndarray, along: str, findings: Findings) -> None:
    """Warns if the energy profile along one axis of an array peaks away from N//2."""
    if (peak := off_centre_peak(energy)) is not None:
        advice = "check that the data are centred k-space and that the axes and counters are right"
        warn_off_centre(peak, len(energy) // 2, along, advice, findings)


def check_sharp_peak(energy: np.ndarray, along: str, findings: Findings) -> None:
    """Warns if an energy profile has the plateau of an image, and not the peak of k-space."""
    acquired = energy[energy > 0]
    if len(acquired) >= 16 and np.mean(acquired > acquired.max() / 8) >= 0.4:
        findings.warn(
            "flat-kspace",
            f"the data have no sharp peak along {along}, as if they were an image there",
            "give k-space, or name a transformed readout x in --axes",
        )


def check_round_off(energy: np.ndarray, findings: Findings) -> None:
    """Warns if a plane of k-space has round-off, not zeros, where nothing was acquired.

    Measured neighbours in k-space are hardly ever a thousandfold apart in magnitude.
    """
    logarithm = np.log10(np.where(energy > 0, energy, np.nan))
    jumps = max((np.abs(np.diff(logarithm, axis=axis)) > 6).sum() for axis in (0, 1))
    if jumps > energy.size / 20:
        findings.warn(
            "round-off-samples",
            "many samples are round-off beside their neighbours, yet count as acquired",
            "set unsampled k-space to exactly zero, or give --mask",
        )


def is_mirror_image(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one echo's profiles `(..., x)` look more like another's once they are mirrored."""
    if not first.any() or not second.any():
        return False
    first, second = (np.abs(echo) / np.linalg.norm(echo) for echo in (first, second))
    mirrored = min(np.sum((first - np.roll(second[..., ::-1], n, -1)) ** 2) for n in (0, 1))
    return bool(np.sum((first - second) ** 2) > 2 * mirrored + 1e-3)


def check_not_mirrored(first: np.ndarray, second: np.ndarray, findings: Findings) -> None:
    """Warns if the profiles of the first two echoes show that one was read out backwards."""
    if is_mirror_image(first, second):
        findings.warn(
            "mirrored-echoes",
            "the second echo is the mirror image of the first along the readout, so the maps "
            "will be wrong",
            "add --bipolar, or leave it out if it was given",
        )


def check_last_echo(echo_times: np.ndarray, findings: Findings) -> None:
    if (seconds := echo_times[-1]) > _UNUSUALLY_LATE * latest_echo(len(echo_times)):
        findings.warn(
            "echo-times-long", f"the last echo is at {seconds:g} seconds", "check the unit"
        )


def are_lines_out_of_order(centre: np.ndarray) -> bool:
    """Whether lines are misplaced in a 3D scan's fully sampled centre `(coil, ky, kz, x)`.

    Patches of several coils' k-space have a low rank, which a line out of place raises. So the
    order is wrong if a few moves along the partitions clearly lower it. False if it cannot be told.
    """
    planes = np.moveaxis(centre, -1, 0).reshape(centre.shape[-1], len(centre), -1)
    planes = planes[np.argsort(-np.linalg.norm(planes, axis=(1, 2)))[:_PLANES]]
    _, weights, patterns = np.linalg.svd(planes, full_matrices=False)
    if len(centre) < 3 or not (weights[:, 2] > _LEAST_DIVERSITY * weights[:, 0]).all():
        return False
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    best = (weights[..., None] * patterns)[:, :_COILS].reshape(len(planes), -1, *centre.shape[1:3])
    line, start = np.arange(centre.shape[1])[:, None], _log_volume(best)
    choices = [line % 2 == 0, *(line == n for n in line[1:-1]), *(line >= n for n in line[2:-1])]
    for _ in range(4):
        moves = (np.where(c, np.roll(best, n, -1), best) for c in choices for n in (-2, -1, 1, 2))
        if _log_volume(moved := min(moves, key=_log_volume)) > _log_volume(best) - _CLEAR_STEP:
            break
        best = moved
    return start - _log_volume(best) > _CLEAR_GAIN


def _log_volume(planes: np.ndarray) -> float:
    """The mean logarithm of the patches' squared singular values: a smooth measure of rank."""
    patches = np.moveaxis(sliding_window_view(planes, _PATCH, (2, 3)), 1, 3)
    patches = patches.reshape(len(planes), -1, np.prod(patches.shape[3:]))
    size = patches.shape[-1]
    gram = patches.conj().transpose(0, 2, 1) @ patches + 1e-4 * np.eye(size)
    return float(np.linalg.slogdet(gram)[1].mean() / size)
