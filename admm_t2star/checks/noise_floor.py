"""How far to trust the noise floor that was estimated from magnitude images."""

from torch import Tensor

from admm_t2star.data.findings import Findings
from admm_t2star.fitting.floor_model import NoiseFloor

_MANY_COILS = 32


def check_floor(
    noise: NoiseFloor, source: str, magnitudes: Tensor, scale: float, findings: Findings
) -> None:
    """Warns if air did not show the floor, and a wrong one would matter.

    Args:
        noise: The floor, in the units of `magnitudes`.
        source: "air", "decays", "one coil" or "given".
        magnitudes: `(slice, echo, y, z)`, about 1 in tissue in the first echo.
        scale: Turns them into the images' units.
        findings: Gets the warning.
    """
    advice = "if you know the mean magnitude of air, give it with --noise-floor"
    if source == "decays":
        findings.warn(
            "noise-floor-from-decays",
            "air does not show the tissue's noise floor, so it was estimated from the decays, as "
            f"{noise.level * scale:.3g}",
            advice,
        )
    elif source == "one coil" and magnitudes.shape[1] == 2:
        last = float(magnitudes[:, -1][magnitudes[:, 0] > 0.5].median())
        if _MANY_COILS * noise.power > last**2 / 4:
            findings.warn(
                "noise-floor-assumed",
                "neither air nor two echoes show the noise floor, so that of one coil is assumed "
                "and a sum of squares reads too low an R2*",
                advice,
            )
