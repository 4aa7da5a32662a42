"""Signs in the solved slices that the maps should not be trusted without a look."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.pipeline.maps.slice_result import SliceResult

_POOR_FIT, _NO_DECAY, _UNEXPLAINED, _RISE = 0.2, 0.3, 0.002, 1.05
# The mean half-width of the 90% interval over R2*, which is about twice the mean error.
_UNCERTAIN = 0.27
# In units of T2*. The bias of R2* grows with the train, and passes about 3% here.
_LONGEST_TRAIN, _LONGEST_ADAPTIVE_TRAIN = 2.5, 5.5


@dataclass(frozen=True)
class Expectation:
    """What a signal model lets the checks assume.

    Attributes:
        model: Its name in the warning of a poor fit; None if it has such a warning of its own.
        falls: Whether each echo must be darker than the one before.
    """

    model: str | None = "an exponential decay"
    falls: bool = True


class Plausibility:
    """Measures each slice's tissue, and judges them together, weighted by their signal."""

    def __init__(
        self, echo_times: np.ndarray, undersampled: bool, expectation: Expectation
    ) -> None:
        self._echo_times, self._undersampled = echo_times, undersampled
        self._expectation = expectation
        self._rows: dict[int, tuple[float, ...]] = {}
        self._longest_train = _LONGEST_TRAIN
        self._levels: dict[int, list[float]] = {}
        self._unsupported: set[int] = set()

    def add(self, index: int, result: SliceResult) -> None:
        images = result.images
        first_echo = images["s0"] * np.exp(-images["r2star"] * np.float32(self._echo_times[0]))
        tissue = first_echo > 0.4 * np.percentile(first_echo, 99)
        if not tissue.any():
            if result.unexplained > _UNEXPLAINED:
                self._unsupported.add(index)
            return
        fit, rate = (np.median(images[name][tissue]) for name in ("residual", "r2star"))
        flat = np.mean(images["r2star"][tissue] == 0)
        width = 0.0
        if "uncertainty" in images:  # on undersampled scans, only the default has one
            widths, rates = images["uncertainty"][tissue], images["r2star"][tissue]
            # A voxel that hardly decays counts as wholly uncertain, and no more.
            width = np.mean(widths / (np.maximum(rates, widths) + 1e-9))
            self._longest_train = _LONGEST_ADAPTIVE_TRAIN
        self._rows[index] = (first_echo[tissue].sum(), fit, flat, result.unexplained, rate, width)
        self._levels[index] = result.echo_levels

    def warnings(self) -> list[str]:
        if not self._rows:
            return ["the maps are empty; lower --crop, or check --maps"]
        rows, found = np.array(list(self._rows.values()), float), []
        fit, flat, unexplained, rate, width = np.average(rows[:, 1:], axis=0, weights=rows[:, 0])
        if self._unsupported:
            found.append(
                f"slice(s) {', '.join(map(str, sorted(self._unsupported)))} hold signal but have "
                "no coil sensitivities, and are left empty; lower --crop, or check --maps"
            )
        if fit > _POOR_FIT and self._expectation.model:
            found.append(
                f"the echoes miss {self._expectation.model} by {fit:.0%} in tissue; check their "
                "order and times, --bipolar and --interleaved"
            )
        levels = np.atleast_1d(np.sum(list(filter(None, self._levels.values())), axis=0))
        rising = np.flatnonzero(levels[1:] > _RISE * levels[:-1] + 0.01 * levels.max())
        if flat > _NO_DECAY:
            found.append(
                f"the signal does not decay in {flat:.0%} of tissue, where R2* is set to 0; "
                "check the echo order, or acquire later echoes"
            )
        elif len(rising) and self._expectation.falls:
            found.append(
                f"tissue is brighter in echo {rising[0] + 2} than in the one before; check the "
                "order and times of the echoes, or, if it holds fat, use --signal water-fat"
            )
        if unexplained > _UNEXPLAINED:
            found.append(
                f"the images leave {unexplained:.1%} of the data unexplained; check for motion, "
                "the axes, any --maps or --traj, and that --crop and the field of view hold the "
                "whole object"
            )
        if self._undersampled and width > _UNCERTAIN:
            found.append(
                f"a voxel's R2* is uncertain by {width:.0%} on average; use regional means, or "
                "acquire more samples or later echoes"
            )
        return found + self._late_echo_warnings(rate)

    def _late_echo_warnings(self, typical_r2star: float) -> list[str]:
        decay = typical_r2star * (self._echo_times - self._echo_times[0])
        useful = int(np.sum(decay <= self._longest_train))
        if not self._undersampled or useful == len(decay):
            return []
        remedy = f"give --first-echoes {useful}" if useful > 1 else "acquire closer echoes"
        return [
            f"the echoes span {decay[-1]:.1f} times the tissue's T2*, so the late ones hold little "
            f"signal and R2* reads low, above all where it is high; {remedy}"
        ]
