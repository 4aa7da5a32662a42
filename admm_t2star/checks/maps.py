"""Signs in the solved slices that the maps should not be trusted without a look.

Each check is a function of a `Tissue`. A signal model lists the checks that hold for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.outputs import ModelOutputs

_POOR_FIT, _NO_DECAY, _UNEXPLAINED, _RISE = 0.2, 0.3, 0.002, 1.05
# The mean half-width of the 90% interval over R2*, which is about twice the mean error.
_UNCERTAIN = 0.27
# In units of T2*. The bias of R2* grows with the train, and passes about 3% here.
_LONGEST_TRAIN, _LONGEST_ADAPTIVE_TRAIN = 2.5, 5.5


class Measures(NamedTuple):
    """What the checks know of the bright tissue of a slice.

    Attributes:
        signal: The sum of its first echo, by which slices are weighted.
        residual: The median residual of the signal model.
        flat: The share of it that does not decay.
        unexplained: The share of the data's energy that neither the images nor noise explain.
        rate: Its median R2* in 1/s.
        width: The mean half-width of the interval of R2*, over R2*; 0 without an interval.
    """

    signal: float
    residual: float
    flat: float
    unexplained: float
    rate: float
    width: float


@dataclass
class Tissue:
    """The measures of a scan's slices, gathered as they are solved.

    Attributes:
        echo_times: `(echo,)` seconds.
        undersampled: Whether the echoes were recovered from part of k-space.
        outputs: Names the signal model and its rate.
        slices: The measures of each slice that has tissue.
        levels: The magnitude of each echo, summed over a slice's tissue.
        unsupported: The slices that hold signal, but whose maps are empty.
    """

    echo_times: np.ndarray
    undersampled: bool
    outputs: ModelOutputs
    slices: dict[int, Measures] = field(default_factory=dict)
    levels: dict[int, list[float]] = field(default_factory=dict)
    unsupported: set[int] = field(default_factory=set)

    def add(
        self, index: int, images: Mapping[str, np.ndarray], unexplained: float, levels: list[float]
    ) -> None:
        """Measures a slice, from these parts of its `SliceResult`."""
        first_echo = images["s0"] * np.exp(-images["r2star"] * np.float32(self.echo_times[0]))
        bright = first_echo > 0.4 * np.percentile(first_echo, 99)
        if not bright.any():
            if unexplained > _UNEXPLAINED:
                self.unsupported.add(index)
            return
        rates, width = images["r2star"][bright], 0.0
        if "uncertainty" in images:
            widths = images["uncertainty"][bright]
            # A voxel that hardly decays counts as wholly uncertain, and no more.
            width = np.mean(widths / (np.maximum(rates, widths) + 1e-9))
        residual, flat = np.median(images["residual"][bright]), np.mean(rates == 0)
        self.slices[index] = Measures(
            first_echo[bright].sum(), residual, flat, unexplained, np.median(rates), width
        )
        self.levels[index] = levels

    @property
    def mean(self) -> Measures:
        """The mean over the slices, weighted by their signal."""
        rows = np.array(list(self.slices.values()), float)
        return Measures(*np.average(rows, axis=0, weights=rows[:, 0]))


Check = Callable[[Tissue, Findings], None]


def check_maps(tissue: Tissue, checks: tuple[Check, ...], findings: Findings) -> None:
    """Warns of empty slices, and runs the `checks` on the others."""
    advice = "lower --crop, or check --maps"
    if not tissue.slices:
        findings.warn("empty-maps", "the maps are empty", advice)
        return
    if empty := sorted(tissue.unsupported):
        evidence = "hold signal but have no coil sensitivities, and are left empty"
        findings.warn("empty-slices", f"slice(s) {listed(empty)} {evidence}", advice, empty)
    for check in checks:
        check(tissue, findings)


def poor_fit(tissue: Tissue, findings: Findings) -> None:
    if (residual := tissue.mean.residual) > _POOR_FIT:
        findings.warn(
            "poor-fit",
            f"the echoes miss {tissue.outputs.model} by {residual:.0%} in tissue",
            "check their order and times, --bipolar and --interleaved",
        )


def no_decay(tissue: Tissue, findings: Findings) -> None:
    if (flat := tissue.mean.flat) > _NO_DECAY:
        findings.warn(
            "no-decay",
            f"the signal does not decay in {flat:.0%} of tissue, where {tissue.outputs.rate} is "
            "set to 0",
            "check the echo order, or acquire later echoes",
        )


def rising_echo(tissue: Tissue, findings: Findings) -> None:
    """For a model in which each echo is darker than the one before."""
    levels = np.atleast_1d(np.sum(list(filter(None, tissue.levels.values())), axis=0))
    rising = np.flatnonzero(levels[1:] > _RISE * levels[:-1] + 0.01 * levels.max())
    if len(rising) and tissue.mean.flat <= _NO_DECAY:
        findings.warn(
            "rising-echo",
            f"tissue is brighter in echo {rising[0] + 2} than in the one before",
            "check the order and times of the echoes, or, if it holds fat, use --signal water-fat",
        )


def unexplained_data(tissue: Tissue, findings: Findings) -> None:
    if (share := tissue.mean.unexplained) > _UNEXPLAINED:
        findings.warn(
            "unexplained-data",
            f"the images leave {share:.1%} of the data unexplained",
            "check for motion, the axes, any --maps or --traj, and that --crop and the field of "
            "view hold the whole object",
        )


def wide_intervals(tissue: Tissue, findings: Findings) -> None:
    if tissue.undersampled and (width := tissue.mean.width) > _UNCERTAIN:
        findings.warn(
            "wide-intervals",
            f"a voxel's {tissue.outputs.rate} is uncertain by {width:.0%} on average",
            "use regional means, or acquire more samples or later echoes",
        )


def late_echoes(tissue: Tissue, findings: Findings) -> None:
    mean, rate = tissue.mean, tissue.outputs.rate
    decay = mean.rate * (tissue.echo_times - tissue.echo_times[0])
    # Of the methods for undersampled scans, only the one that adapts to the scan has an interval.
    useful = int(np.sum(decay <= (_LONGEST_ADAPTIVE_TRAIN if mean.width else _LONGEST_TRAIN)))
    if tissue.undersampled and useful < len(decay):
        findings.warn(
            "late-echoes",
            f"the echoes span {decay[-1]:.1f} times the tissue's T{rate[1:]}, so the late ones "
            f"hold little signal and {rate} reads low, above all where it is high",
            f"give --first-echoes {useful}" if useful > 1 else "acquire closer echoes",
        )


def listed(indices: list[int]) -> str:
    """Slice numbers for a message."""
    return ", ".join(map(str, indices))


# What holds under any signal model.
GENERAL = (no_decay, unexplained_data, wide_intervals, late_echoes)
