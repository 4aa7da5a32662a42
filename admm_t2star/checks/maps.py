"""Signs in the solved slices that the maps should not be trusted without a look.

Each check is a function of a `Tissue`. A signal model lists the checks that hold for it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from admm_t2star.checks.misfit import UNEXPLAINED
from admm_t2star.data.findings import Findings
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.voxelwise.blocks import over_squares
from admm_t2star.voxelwise.tissue import typical_signal

_NO_DECAY, _RISE = 0.3, 1.05
# A residual may be this multiple of what noise leaves and, in quadrature, this share of the echoes.
# Healthy tissue needs the share: its compartments, traces of fat and the shim all bend its decay.
_NOISE_MULTIPLE, _ORDINARY_RESIDUAL = 3.0, 0.075
# Noise and imperfect coil maps take the `line_misfit` of a still subject to nearly 2.
_MOVED = 2.5
# The mean half-width of the 90% interval over R2*, which is about twice the mean error.
_UNCERTAIN = 0.27
# In units of T2*. The bias of R2* grows with the train, and passes about 3% here.
_LONGEST_TRAIN, _LONGEST_ADAPTIVE_TRAIN = 2.5, 5.5
# For one organ, at the short end of its T2*. Its bias passes 10% here, and leaves the interval.
_LONGEST_ORGAN_TRAIN = 7.0
# An organ fills this share of a slice's tissue, with squares of this reach. Bone, veins and the
# edges of air decay fast too, but are thinner.
_ORGAN_SHARE, _ORGAN_REACH = 0.1, 2
# A slice with a smaller share of a typical slice's energy only grazes the object.
_LEAST_ENERGY = 0.2


class Measures(NamedTuple):
    """What the checks know of the bright tissue of a slice.

    Attributes:
        energy: The sum of squares of its echoes, without any air that passes for bright.
        residual: The median residual of the signal model.
        norm: The median norm of a voxel's echoes, of which the residual is a share.
        flat: The share of it that does not decay.
        unexplained: The share of the data's energy that neither the images nor noise explain.
        line_misfit: From `checks.misfit.line_misfit`; 0 if unknown.
        rate: Its median R2* in 1/s.
        width: The mean half-width of the interval of R2*, over R2*; 0 without an interval.
        organ_rate: In 1/s, what the top of that interval reaches throughout some organ, even a
            dark one. R2* alone would not do, as it reads the lower the higher it is.
    """

    energy: float
    residual: float
    norm: float
    flat: float
    unexplained: float
    line_misfit: float
    rate: float
    width: float
    organ_rate: float


@dataclass
class Tissue:
    """The measures of a scan's slices, gathered as they are solved.

    Attributes:
        echo_times: `(echo,)` seconds.
        undersampled: Whether the echoes were recovered from part of k-space.
        outputs: Names the signal model and its rate.
        count: How many slices the scan has.
        noise: The standard deviation of the complex noise in a voxel, in the slices' scale.
        slices: The measures of each slice that has tissue.
        levels: The magnitude of each echo, summed over a slice's tissue.
        unsupported: The slices that hold signal, but whose maps are empty.
    """

    echo_times: np.ndarray
    undersampled: bool
    outputs: ModelOutputs
    count: int
    noise: float = 0.0
    slices: dict[int, Measures] = field(default_factory=dict)
    levels: dict[int, list[float]] = field(default_factory=dict)
    unsupported: set[int] = field(default_factory=set)

    def add(
        self,
        index: int,
        images: Mapping[str, np.ndarray],
        levels: list[float],
        unexplained: float,
        line_misfit: float,
    ) -> None:
        """Measures a slice, from these parts of its `SliceResult` and its mask "tissue"."""
        first_echo = images["s0"] * np.exp(-images["r2star"] * np.float32(self.echo_times[0]))
        bright = first_echo > 0.4 * np.percentile(first_echo, 99)
        if not bright.any():
            if unexplained > UNEXPLAINED:
                self.unsupported.add(index)
            return
        rates, width = images["r2star"][bright], 0.0
        if "uncertainty" in images:
            widths = images["uncertainty"][bright]
            # A voxel that hardly decays counts as wholly uncertain, and no more.
            width = np.mean(widths / (np.maximum(rates, widths) + 1e-9))
        rate = np.median(rates)
        decay = float(np.linalg.norm(np.exp(-rate * (self.echo_times - self.echo_times[0]))))
        self.slices[index] = Measures(
            energy=np.square(decay * first_echo[bright & images["tissue"]]).sum(),
            residual=np.median(images["residual"][bright]),
            norm=np.median(first_echo[bright]) * decay,
            flat=np.mean((rates == 0) & images["tissue"][bright]),
            unexplained=unexplained,
            line_misfit=line_misfit,
            rate=rate,
            width=width,
            organ_rate=_organ_rate(images),
        )
        self.levels[index] = levels

    @property
    def mean(self) -> Measures:
        """The mean over all slices."""
        return self._mean_of(self.slices)

    def failing(self, fails: Callable[[Measures], bool]) -> "Failure | None":
        """The slices that fail a test, among those with enough tissue to be judged."""
        least = _LEAST_ENERGY * typical_signal(np.array([x.energy for x in self.slices.values()]))
        bad = sorted(n for n, each in self.slices.items() if each.energy >= least and fails(each))
        if not bad:
            return None
        if self.count == 1:
            return Failure([], "", self._mean_of(bad))
        return Failure(bad, f"in slice{'s' * (len(bad) > 1)} {listed(bad)}, ", self._mean_of(bad))

    def _mean_of(self, indices: Iterable[int]) -> Measures:
        rows = np.array([self.slices[index] for index in sorted(indices)], float)
        return Measures(*np.average(rows, axis=0, weights=rows[:, 0] + 1e-30))


def _organ_rate(images: Mapping[str, np.ndarray]) -> float:
    highest = (images["r2star"] + images.get("uncertainty", 0)) * images["tissue"]
    throughout = over_squares(np.minimum, highest, _ORGAN_REACH)[images["tissue"]]
    return float(np.quantile(throughout, 1 - _ORGAN_SHARE)) if len(throughout) else 0.0


class Failure(NamedTuple):
    """The slices that fail a check. A scan of one slice names none.

    Attributes:
        slices: Their indices.
        where: The words that name them at the start of a message.
        mean: Their measures, weighted by their energy.
    """

    slices: list[int]
    where: str
    mean: Measures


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
    # A magnitude has half the variance of the complex noise, and the fit takes up two of them.
    noise = tissue.noise * (max(len(tissue.echo_times) - 2, 1) / 2) ** 0.5

    def fails(each: Measures) -> bool:
        return each.residual > np.hypot(_NOISE_MULTIPLE * noise / each.norm, _ORDINARY_RESIDUAL)

    if bad := tissue.failing(fails):
        findings.warn(
            "poor-fit",
            f"{bad.where}the echoes miss {tissue.outputs.model} by {bad.mean.residual:.0%} in "
            f"tissue, where noise explains {noise / bad.mean.norm:.1%}",
            "look for artefacts in the residual map, and check the echoes' order and times, "
            "--bipolar and --interleaved",
            bad.slices,
        )


def no_decay(tissue: Tissue, findings: Findings) -> None:
    if bad := tissue.failing(lambda each: each.flat > _NO_DECAY):
        findings.warn(
            "no-decay",
            f"{bad.where}the signal does not decay in {bad.mean.flat:.0%} of tissue, where "
            f"{tissue.outputs.rate} is set to 0",
            "check the echo order, or acquire later echoes",
            bad.slices,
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
    if bad := tissue.failing(lambda each: each.unexplained > UNEXPLAINED):
        findings.warn(
            "unexplained-data",
            f"{bad.where}the images leave {bad.mean.unexplained:.1%} of the data unexplained",
            "check for motion, the axes, any --maps or --traj, and that --crop and the field of "
            "view hold the whole object",
            bad.slices,
        )


def movement(tissue: Tissue, findings: Findings) -> None:
    if bad := tissue.failing(lambda each: each.line_misfit > _MOVED):
        findings.warn(
            "movement",
            f"{bad.where}some lines of k-space disagree with the others, as when the subject "
            f"moved during the scan, so {tissue.outputs.rate} may be far off",
            "look for ghosts and doubled edges, and if there are any, scan again",
            bad.slices,
        )


def wide_intervals(tissue: Tissue, findings: Findings) -> None:
    if tissue.undersampled and (bad := tissue.failing(lambda each: each.width > _UNCERTAIN)):
        findings.warn(
            "wide-intervals",
            f"{bad.where}a voxel's {tissue.outputs.rate} is uncertain by {bad.mean.width:.0%} on "
            "average",
            "use regional means, or acquire more samples or later echoes",
            bad.slices,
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


def fast_organ(tissue: Tissue, findings: Findings) -> None:
    """As `late_echoes`, for one organ under one exponential. Call it after that check."""
    if not tissue.undersampled or any(each.code == "late-echoes" for each in findings):
        return
    times = tissue.echo_times - tissue.echo_times[0]
    if bad := tissue.failing(lambda each: each.organ_rate * times[-1] > _LONGEST_ORGAN_TRAIN):
        useful = int(np.sum(bad.mean.organ_rate * times <= _LONGEST_TRAIN))
        findings.warn(
            "fast-organ",
            f"{bad.where}over {_ORGAN_SHARE:.0%} of the tissue has lost its signal long before the "
            "last echo, as under iron overload, and its R2* may read far too low",
            f"for that tissue, give --first-echoes {useful}"
            if useful > 1
            else "for that tissue, acquire earlier and closer echoes",
            bad.slices,
        )


def listed(indices: list[int]) -> str:
    """Ascending slice numbers for a message, with three or more in a row as a range."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(indices), lambda x: x[1] - x[0]))
    return ", ".join(f"{x[0]}-{x[-1]}" if len(x) > 2 else ", ".join(map(str, x)) for x in runs)


# What holds under any signal model.
GENERAL = (no_decay, movement, unexplained_data, wide_intervals, late_echoes)
