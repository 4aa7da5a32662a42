"""The spectrum of fat, and its signal at given echo times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from admm_t2star.errors import InputError
from admm_t2star.voxelwise.model import EchoModel

_WIDEST_PPM = 10.0
# Water's line moves by this much for each kelvin, and those of fat do not.
_PPM_PER_KELVIN, _BODY_CELSIUS = -0.01, 37.0


@dataclass(frozen=True)
class FatSpectrum:
    """The peaks of fat. By default, the six of the ISMRM 2012 challenge.

    Attributes:
        ppm: Chemical shift of each peak from water at 37 °C, so the main one is near -3.4.
        shares: Relative area of each peak, in any unit. They are scaled to a sum of 1.
    """

    ppm: tuple[float, ...] = (0.6, -0.39, -1.94, -2.6, -3.4, -3.8)
    shares: tuple[float, ...] = (0.048, 0.039, 0.004, 0.128, 0.693, 0.087)

    def __post_init__(self) -> None:
        try:
            ppm, shares = np.array([self.ppm, self.shares], float).reshape(2, -1)
        except (TypeError, ValueError):
            raise InputError(
                "the fat spectrum is not two lists of numbers of one length; give a shift in ppm "
                "and a share for each peak"
            ) from None
        if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
            raise InputError(
                "the fat spectrum has no share, or one that is negative or not finite; give the "
                "relative area of each peak"
            )
        if not ((abs(ppm) < _WIDEST_PPM).all() and ppm[shares.argmax()] < 0):
            raise InputError(
                f"the fat spectrum's peaks at {', '.join(f'{peak:g}' for peak in ppm)} are not "
                "shifts from water; give ppm with water at 0 and the main peak near -3.4 "
                "(subtract 4.7 from shifts that have water at 4.7)"
            )
        object.__setattr__(self, "ppm", tuple(ppm.tolist()))
        object.__setattr__(self, "shares", tuple((shares / shares.sum()).tolist()))

    def at_temperature(self, celsius: float | None) -> "FatSpectrum":
        """The peaks as shifts from water at this temperature; None is that of the body.

        Raises:
            InputError: Water is not liquid there.
        """
        if celsius is None:
            return self
        if not 0 <= celsius <= 100:
            raise InputError(
                f"a temperature of {celsius:g} °C is not that of liquid water; give degrees "
                "Celsius, as in --temperature 22"
            )
        water = _PPM_PER_KELVIN * (celsius - _BODY_CELSIUS)
        return FatSpectrum(tuple(peak - water for peak in self.ppm), self.shares)

    def signal(self, echo_times: ArrayLike, frequency: float) -> np.ndarray:
        """Σ share · exp(2πi f t): the complex signal of unit fat, where that of water is 1.

        Args:
            echo_times: `(echo,)` seconds.
            frequency: The imaging frequency in MHz; see `imaging_frequency`.

        Returns:
            `(echo,)` complex.
        """
        cycles = np.multiply.outer(np.asarray(echo_times, float), frequency * np.array(self.ppm))
        return np.exp(2j * np.pi * cycles) @ np.array(self.shares)


def water_fat_model(
    echo_times: ArrayLike, frequency: float, spectrum: FatSpectrum | None = None
) -> EchoModel:
    """Water and fat at `(echo,)` times in seconds, and an imaging frequency in MHz."""
    times = np.asarray(echo_times, float)
    fat = (spectrum or FatSpectrum()).signal(times, frequency)
    return EchoModel(times, np.stack([np.ones_like(fat), fat]), frequency)
