"""One sign of precession, and no swap from slice to slice, in a volume of water and fat."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from admm_t2star.pipeline.maps.field import half_periods
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.models.mapping import Agreement, Keep, SolveAgain, Treatment
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.precession import CERTAIN

# Beside a typical tissue signal of 1, and as a share of the echoes: what a voxel needs to count.
_BRIGHT, _GOOD_FIT = 0.25, 0.2
# A slice that follows its neighbour may leave this much more unexplained than it did by itself.
_WORSE = 1.25
# The share of their common tissue in which two slices must be swapped for a warning.
_MUCH_SWAPPED = 0.05


def volume_evidence(slices: Mapping[int, SliceResult]) -> float:
    """The standard errors by which the slices together favour a positive sign of precession."""
    found = [slices[index].findings["sign_evidence"] for index in sorted(slices)]
    return sum(found) / len(found) ** 0.5


def volume_sign(slices: Mapping[int, SliceResult], given: int | None) -> tuple[int, bool]:
    """The sign of precession that the slices favour together, and whether it is certain."""
    if given is not None:
        return given, True
    signs, evidence = {each.findings["sign"] for each in slices.values()}, volume_evidence(slices)
    sign = signs.pop() if len(signs) == 1 else -1 if evidence < 0 else 1
    return sign, sign * evidence > CERTAIN


class WaterFatAgreement(Agreement):
    """Holds each slice's field, to find those that must be solved again.

    Args:
        model: At the scan's echo times.
        slices: How many the scan has.
        sign: That of precession, if it was given.
        held_to: From a sign and a guide to the treatment that keeps to them.
    """

    def __init__(
        self,
        model: EchoModel,
        slices: int,
        sign: int | None,
        held_to: Callable[[int, np.ndarray | None], Treatment],
    ) -> None:
        self._model, self._count, self._given, self._held_to = model, slices, sign, held_to
        self._slices: dict[int, SliceResult] = {}

    def add(self, index: int, result: SliceResult) -> None:
        images = result.images
        first_echo = images["s0"] * np.exp(-images["r2star"] * np.float32(self._model.times[0]))
        counts = (first_echo > _BRIGHT) & (images["residual"] < _GOOD_FIT)
        kept = {"field_hz": images["field_hz"], "weight": np.minimum(first_echo, 1) * counts}
        findings = result.findings | {"residual": _residual(result, kept["weight"])}
        self._slices[index] = replace(result, images=kept, findings=findings)

    def settle(self, solve_again: SolveAgain, keep: Keep) -> list[str]:
        if len(self._slices) < 2:
            return []
        sign, _ = volume_sign(self._slices, self._given)
        for index, result in solve_again(self._of_another_sign(sign), self._held_to(sign, None)):
            keep(index, result)
        warnings = []
        if others := self._of_another_sign(sign):
            warnings.append(
                f"slice(s) {', '.join(map(str, others))} have the other sign of precession, so "
                f"water and fat are swapped there; give --precession-sign {sign}"
            )
        return warnings + self._remove_swaps(sign, solve_again, keep)

    def _of_another_sign(self, sign: int) -> list[int]:
        return [i for i in sorted(self._slices) if self._slices[i].findings["sign"] != sign]

    def _remove_swaps(self, sign: int, solve_again: SolveAgain, keep: Keep) -> list[str]:
        # SciPy is slow to import.
        from admm_t2star.water_fat.slice_agreement import reconcile_slices, swapped_shares

        shifts = half_periods(self._slices, self._count, self._model.period)

        def follow(index: int, guide: np.ndarray) -> np.ndarray:
            before = self._slices[index]
            for _, result in solve_again([index], self._held_to(sign, guide - shifts[index])):
                # Between slices that lie far apart, the field may truly jump.
                limit = _WORSE * before.findings["residual"]
                if _residual(result, before.images["weight"]) <= limit:
                    keep(index, result)
            return self._slices[index].images["field_hz"] + shifts[index]

        fields = self._stack("field_hz") + shifts[:, None, None]
        fields, _ = reconcile_slices(fields, self._stack("weight"), self._model, follow)
        shares = swapped_shares(fields, self._stack("weight"), self._model)
        if not len(swapped := np.flatnonzero(shares > _MUCH_SWAPPED)):
            return []
        return [
            f"the field jumps after slice(s) {', '.join(map(str, swapped))}, as if water and fat "
            "were swapped from one slice to the next; check the fat fraction across the slices"
        ]

    def _stack(self, name: str) -> np.ndarray:
        planes = {index: result.images[name] for index, result in self._slices.items()}
        empty = np.zeros_like(next(iter(planes.values())))
        return np.stack([planes.get(index, empty) for index in range(self._count)])


def _residual(result: SliceResult, weight: np.ndarray) -> float:
    return float((result.images["residual"] * weight).sum() / (weight.sum() or 1))
