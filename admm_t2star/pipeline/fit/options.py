"""The user's choices for a fit of images."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from admm_t2star.errors import InputError
from admm_t2star.pipeline.models.mapping import SignalMapping, mapping_of
from admm_t2star.pipeline.models.table import MODELS
from admm_t2star.solvers.weights import Weights


@dataclass(frozen=True)
class FitOptions:
    """What `fit` and `bids` are told beside their files.

    Attributes:
        weights: Of these, λ2 and λ3 are used.
        noise_floor: The mean magnitude of air in the images' units; by default it is estimated.
        field_strength: Tesla, in place of what the sidecars say.
        mapping: The signal model.
        correct_dephasing: Whether to take the dephasing across a voxel out of R2*.
    """

    weights: Weights = Weights()
    noise_floor: float | None = None
    field_strength: float | None = None
    mapping: SignalMapping = field(default_factory=lambda: mapping_of(None))
    correct_dephasing: bool = False

    def __post_init__(self) -> None:
        if (level := self.noise_floor) is not None and not 0 <= level < math.inf:
            raise InputError(f"--noise-floor is {level}; give the mean magnitude of air, or 0")

    def for_suffix(self, suffix: str) -> "FitOptions":
        """For a BIDS scan. If the chosen model is for other scans, the first that suits is used."""
        rows = [row for row in MODELS.values() if row.bids_suffix == suffix]
        rows = rows or [row for row in MODELS.values() if not row.bids_suffix]
        if any(isinstance(self.mapping, row.mapping) for row in rows):
            return self
        return replace(self, mapping=rows[0].mapping.from_options())

    def changes(self) -> dict[str, Any]:
        """The options that differ from their defaults, which stay the same when one is added."""
        values = {
            **asdict(self.weights),
            "noise_floor": self.noise_floor,
            "field_strength": self.field_strength,
            "signal": self.mapping.describe() or None,
            "correct_dephasing": self.correct_dephasing or None,
        }
        usual = asdict(Weights())
        return {name: value for name, value in values.items() if value != usual.get(name)}
