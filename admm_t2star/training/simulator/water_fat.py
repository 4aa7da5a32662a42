"""Simulated examples for the signal model of water and fat."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.errors import InputError
from admm_t2star.pipeline.models.water_fat import WaterFatTreatment
from admm_t2star.solvers.signals.water_fat import WaterFat
from admm_t2star.training.simulator.examples import Simulator
from admm_t2star.water_fat.conditioning import MAIN_PEAK_PPM, noise_amplification

# Echo spacing and first echo time, in cycles of fat against water.
_SPACING, _FIRST = (0.25, 0.75), (0.3, 1.2)
_MOST_AMPLIFICATION = 2.0


@dataclass(frozen=True, kw_only=True)
class WaterFatSimulator(Simulator):
    """Bodies with fat at the model's own field strength, under echoes that tell it from water."""

    signal: WaterFat

    @classmethod
    def of(cls, signal: WaterFat, **ranges: Any) -> "WaterFatSimulator":
        """With the settings of `Simulator`, but for those that the signal model decides."""
        usual, tesla = cls(signal=signal, **ranges), signal.frequency / MHZ_PER_TESLA
        if not (echoes := [count for count in usual.echoes if count > 2]):
            raise InputError("water and fat need three echoes or more; raise data.echoes")
        # The simulated head has no beat of fat, and this model has no phase for each echo.
        return replace(
            usual, echoes=echoes, tesla=(tesla, tesla), fat=1.0, patchwork=1.0, echo_phases=0.0
        )

    def _echo_times(self, r2star: float, rng: np.random.Generator) -> np.ndarray:
        cycle = 1 / (MAIN_PEAK_PPM * self.signal.frequency)
        for _ in range(200):
            steps = np.arange(int(rng.choice(self.echoes)))
            times = cycle * (rng.uniform(*_FIRST) + rng.uniform(*_SPACING) * steps)
            model = WaterFatTreatment(self.signal).model(times)
            if noise_amplification(model) < _MOST_AMPLIFICATION:
                return times
        raise InputError("no simulated echo times tell this fat from water; check its spectrum")

    def _object(
        self, times: np.ndarray, r2star: float, zoom: float, grain: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        echoes, lesions = super()._object(times, r2star, zoom, grain, rng)
        return echoes.conj().resolve_conj() if self.signal.sign == -1 else echoes, lesions
