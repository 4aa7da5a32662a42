"""What the field's smoothness adds to a voxel's own echoes in the final fit.

Under heavy iron the third echo is mostly noise, and two echoes cannot tell the field from fat. The
prior is scaled by the noise, so it leaves a voxel with ample signal alone.
"""

import numpy as np

from admm_t2star.voxelwise.blocks import local_sum
from admm_t2star.voxelwise.model import EchoModel, power

# The deviation of a voxel's field about its local mean, and the reach of that mean in voxels.
_DEVIATION_PPM, _REACH = 0.1, 3


def field_prior(
    field_hz: np.ndarray, echoes: np.ndarray, model: EchoModel, noise: float
) -> tuple[np.ndarray, float]:
    """The `field_hz` and `field_weight` to give to `fit_voxels`.

    Args:
        field_hz: `(x, y, z)` Hz, from `search_field`. It is drawn to its local mean as far as the
            echoes leave it open.
        echoes: `(echo, x, y, z)` complex, at least three.
        model: A water-fat model.
        noise: The deviation of a real or an imaginary part, in the units of the echoes.
    """
    if not noise:
        return field_hz, 0.0
    deviation = _DEVIATION_PPM * model.frequency
    radians = 2 * np.pi * float(model.times[2] - model.times[0]) * deviation
    # The precision of the field from the third echo's phase, relative to that of the prior.
    precision = local_sum(power(echoes[2] * (radians / noise)), 1) / 9 + 1e-6
    around = local_sum(precision * field_hz, _REACH) / local_sum(precision, _REACH)
    return field_hz + (around - field_hz) / (1 + precision), noise / deviation
