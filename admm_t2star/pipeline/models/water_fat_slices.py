"""One sign of precession, and no swap from slice to slice, in a volume of water and fat."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from admm_t2star.checks.fat import TissueSample
from admm_t2star.checks.maps import listed
from admm_t2star.data.findings import Findings
from admm_t2star.pipeline.maps.field import half_periods
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.models.mapping import SignalMapping, SolvedSlices
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.precession import CERTAIN, Precession

# What a voxel needs to count: a signal beside typical tissue of 1, and a residual of at most this.
_BRIGHT, _GOOD_FIT = 0.25, 0.2
# A slice that follows its neighbour may leave this much more unexplained than it did by itself.
_WORSE = 1.25
# The share of their common tissue in which two slices must be swapped for a warning.
_MUCH_SWAPPED = 0.05


def summary(result: SliceResult, echo_times: np.ndarray) -> SliceResult:
    """A slice with only its field, the `weight` of each voxel, and its weighted residual."""
    images = result.images
    first_echo = images["s0"] * np.exp(-images["r2star"] * np.float32(echo_times[0]))
    counts = (first_echo > _BRIGHT) & (images["residual"] < _GOOD_FIT)
    kept = {"field_hz": images["field_hz"], "weight": np.minimum(first_echo, 1) * counts}
    details = result.details | {"residual": _residual(result, kept["weight"])}
    return replace(result, images=kept, details=details)


def volume_precession(slices: Mapping[int, SliceResult], given: int | None) -> Precession:
    """The sign of precession that was `given`, or else the one that the slices favour together."""
    # In standard errors, and positive in favour of a positive sign.
    evidence = sum(slices[i].details["sign_evidence"] for i in sorted(slices)) / len(slices) ** 0.5
    if given is not None:
        return Precession(given, True, None, given * evidence < -CERTAIN)
    signs = {each.details["sign"] for each in slices.values()}
    sign = signs.pop() if len(signs) == 1 else -1 if evidence < 0 else 1
    return Precession(sign, sign * evidence > CERTAIN, None)


def tissue_samples(slices: Mapping[int, SliceResult]) -> list[TissueSample]:
    """The voxels that each slice kept. Slices that an earlier release finished have none."""
    stored = (slices[index].details.get("tissue_sample") for index in sorted(slices))
    return [
        TissueSample(np.array(real) + 1j * np.array(imag), np.array(inner), np.array(weight))
        for real, imag, inner, weight in filter(None, stored)
        if inner
    ]


def reconcile(
    slices: SolvedSlices,
    model: EchoModel,
    given: int | None,
    held_to: Callable[[int, np.ndarray | None], SignalMapping],
    findings: Findings,
) -> None:
    """Solves again the slices that disagree with the others, and warns of any that still do.

    Args:
        slices: Their results are those of `summary`.
        model: Water and fat at the scan's echo times.
        given: The sign of precession, if the user gave it.
        held_to: From a sign and a field to stay near, to the mapping that keeps to them.
        findings: Gets the warnings.
    """
    results, count = slices.results, slices.scan.slices
    if len(results) < 2:
        return
    # SciPy is slow to import.
    from admm_t2star.water_fat.slice_agreement import reconcile_slices, swapped_shares

    sign = volume_precession(results, given).sign

    def of_the_other_sign() -> list[int]:
        return [index for index in sorted(results) if results[index].details["sign"] != sign]

    for index, result in slices.solve_again(of_the_other_sign(), held_to(sign, None)):
        slices.keep(index, result)
    if others := of_the_other_sign():
        findings.warn(
            "slices-differ-in-sign",
            f"slice(s) {listed(others)} have the other sign of precession, so water and fat are "
            "swapped there",
            f"give --precession-sign {sign}",
            others,
        )
    shifts = half_periods(results, count, model.period)

    def stack(name: str) -> np.ndarray:
        empty = np.zeros_like(next(iter(results.values())).images[name])
        return np.stack([results[n].images[name] if n in results else empty for n in range(count)])

    def follow(index: int, guide: np.ndarray) -> np.ndarray:
        before = results[index]
        for _, result in slices.solve_again([index], held_to(sign, guide - shifts[index])):
            # Between slices that lie far apart, the field may truly jump.
            if _residual(result, before.images["weight"]) <= _WORSE * before.details["residual"]:
                slices.keep(index, result)
        return results[index].images["field_hz"] + shifts[index]

    fields = stack("field_hz") + shifts[:, None, None]
    fields, _ = reconcile_slices(fields, stack("weight"), model, follow)
    shares = swapped_shares(fields, stack("weight"), model)
    if swapped := np.flatnonzero(shares > _MUCH_SWAPPED).tolist():
        findings.warn(
            "swaps-between-slices",
            f"the field jumps after slice(s) {listed(swapped)}, as if water and fat were swapped "
            "from one slice to the next",
            "check the fat fraction across the slices",
            swapped,
        )


def _residual(result: SliceResult, weight: np.ndarray) -> float:
    return float((result.images["residual"] * weight).sum() / (weight.sum() or 1))
