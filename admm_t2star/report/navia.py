"""The colours of R2* and T2*, as recommended by Fuderer et al., Magn Reson Med 2025;93:490-506.

They are Fabio Crameri's Navia, under the MIT licence in NOTICE. A rate runs through them backwards,
so that a tissue has like colours in both maps. Black is kept for voxels without a value, so
the darkest sixth of Navia, which the eye takes for black, is left out.
"""

import numpy as np

from admm_t2star.report.graphics import Palette

# Every 15th of the 256 colours, from the 45th to the lightest. Between them it is linear to 1%.
_NAVIA = (
    *((13, 73, 125), (23, 92, 141), (34, 107, 145)),
    *((43, 117, 141), (52, 126, 136), (60, 134, 131), (70, 143, 125), (81, 153, 118)),
    *((95, 166, 111), (115, 181, 104), (144, 199, 108), (181, 216, 131), (213, 228, 163)),
    *((235, 237, 193), (252, 244, 217)),
)


def _from_zero(colours: Palette) -> Palette:
    """The palette of a scale from 0: linear up to 1/e of the scale, and logarithmic above."""
    values, stops = np.arange(1, 256) / 255, np.linspace(0, 1, len(colours))
    places = np.where(values < 1 / np.e, np.e * values / 2, 1 + np.log(values) / 2)
    table = np.rint([np.interp(places, stops, channel) for channel in np.transpose(colours)])
    return ((0, 0, 0), *((red, green, blue) for red, green, blue in table.T.astype(int).tolist()))


T2STAR, R2STAR = _from_zero(_NAVIA), _from_zero(_NAVIA[::-1])
