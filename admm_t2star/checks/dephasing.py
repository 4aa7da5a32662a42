"""Whether dephasing across the voxels biases R2*, and whether its correction can be trusted."""

import numpy as np

from admm_t2star.data.findings import Findings

# A bias that matters: this share of R2*, which is more than sites differ by, and at least so many
# 1/s, as the share is soon reached in fluid.
BIAS, LEAST_BIAS = 0.1, 2.0
# Every head has a little such tissue beside its sinuses.
REAL_SHARE = 0.05
_UNSURE = 0.5


def check_dephasing(fitted: np.ndarray, corrected: np.ndarray, findings: Findings) -> None:
    """For maps that stay as they are. The rates are those of a sample of tissue, in 1/s."""
    biased = _biased(fitted, corrected)
    if biased.mean() > REAL_SHARE:
        typical = np.median((fitted - corrected)[biased])
        findings.warn(
            "dephasing",
            f"in {biased.mean():.0%} of the tissue, the field is so steep across a voxel that R2* "
            f"reads over {BIAS:.0%} high, typically by {typical:.0f} /s",
            "give --correct-dephasing, or acquire thinner slices",
        )


def check_correction(
    fitted: np.ndarray, corrected: np.ndarray, doubt: np.ndarray, findings: Findings
) -> None:
    """For corrected maps. `doubt` is what the correction adds to the interval, in 1/s."""
    biased = _biased(fitted, corrected)
    findings.note(
        "dephasing-corrected",
        f"R2* was corrected for dephasing across the voxels, by over {BIAS:.0%} in "
        f"{biased.mean():.0%} of the tissue",
    )
    if (share := np.mean(biased & (doubt > _UNSURE * corrected))) > REAL_SHARE:
        findings.warn(
            "dephasing-too-steep",
            f"in {share:.0%} of the tissue, the field is so steep that the corrected R2* is unsure "
            f"by over {_UNSURE:.0%}",
            "leave out voxels with a wide interval, or acquire thinner slices or earlier echoes",
        )


def _biased(fitted: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    return np.asarray(fitted - corrected > np.maximum(BIAS * corrected, LEAST_BIAS))
