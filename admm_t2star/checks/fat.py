"""A quick test of whether a scan that is fitted with one exponential holds fat.

A voxel counts as fatty if one exponential misses its magnitudes by more than a few percent, and
water and fat fit it far better, by more than noise explains.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from admm_t2star.data.field_strength import MHZ_PER_TESLA
from admm_t2star.data.findings import Findings
from admm_t2star.voxelwise.blocks import average_echoes, block_sum
from admm_t2star.voxelwise.model import EchoModel, phasor, power
from admm_t2star.voxelwise.residuals import ResidualGrid
from admm_t2star.voxelwise.sample import at, best_fit, bright_voxels, sample_indices
from admm_t2star.water_fat.spectrum import water_fat_model

_USUAL_TESLA = (0.35, 0.55, 1.0, 1.5, 2.89, 3.0, 4.7, 7.0, 9.4)
_MOST_VOXELS, _FEWEST_VOXELS, _MOST_SLICES = 600, 30, 6
_FRACTIONS = np.linspace(0, 1, 41)
# Turns of phase across a voxel at the last echo.
_DEPHASING = np.linspace(0, 2, 41)
# How far the logarithm of a decay sags below a straight line, halfway along the train.
_SAG = np.linspace(0.02, 0.4, 20)
_DECAY_STEP = 0.15
ENOUGH_MAGNITUDES = 5
# What one exponential must leave unexplained: a share of the energy, a multiple of what water and
# fat leave, and a multiple of the noise variance.
_LEAST_MISFIT, _FAR_BETTER, _ABOVE_NOISE = 0.002, 5.0, 15.0
# The rim is this share of the tissue at either end of a row or column, which includes a scalp.
_RIM = 0.15
# Shares of the tissue inside the rim for a warning, and of all tissue for a note.
_WARN, _NOTE = 0.07, 0.06
# A thick scalp is about a third of a slice's tissue, so a rim with more is a body's.
_MORE_THAN_A_SCALP = 0.36


@dataclass(frozen=True)
class TissueSample:
    """Voxels of one slice or of many.

    Attributes:
        echoes: `(echo, voxel)`, complex or magnitudes, in one scale.
        inner: `(voxel,)` bool, the voxels away from the body's rim.
        weight: `(voxel,)`, how much tissue each stands for.
    """

    echoes: np.ndarray
    inner: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class FatEvidence:
    """The outcome of `detect_fat`.

    Attributes:
        share: The share of the tissue, from 0 to 1, that fits water and fat far better.
        inner_share: The same share among the tissue away from the rim.
    """

    share: float
    inner_share: float


def check_fat(
    samples: Sequence[TissueSample],
    echo_times: ArrayLike,
    frequency: float | None,
    findings: Findings,
    gains: np.ndarray | None = None,
) -> None:
    """Warns of fat within the body, and notes fat at its rim. See `detect_fat` for the rest."""
    evidence = detect_fat(samples, echo_times, frequency, gains)
    if evidence.inner_share >= _WARN or evidence.share >= _MORE_THAN_A_SCALP:
        findings.warn(
            "fat",
            f"about {evidence.share:.0%} of the tissue fits water and fat far better than one "
            "exponential, so R2* is wrong there",
            "use --signal water-fat",
        )
    elif evidence.share >= _NOTE:
        findings.note(
            "fat-at-the-rim",
            "the rim of the object, such as a scalp, seems to hold fat",
            "if R2* matters there, use --signal water-fat",
        )


def sample_tissue(
    echoes: np.ndarray, count: int = _MOST_VOXELS, phase: np.ndarray | None = None
) -> TissueSample:
    """At most `count` bright voxels of `(echo, x, y)` or `(echo, x, y, z)`, complex or not.

    They come from a few slices along the shortest axis, and are averaged 2 × 2 against noise.
    Magnitudes may come with their `phase` in radians, of the same shape.
    """
    shape = (*echoes.shape, 1)[:4]
    axis = 3 - int(np.argmin(shape[:0:-1]))
    every = -(-shape[axis] // _MOST_SLICES)

    def few_slices(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values.reshape(shape), axis, 3)[..., every // 2 :: every]

    few = few_slices(echoes) if phase is None else few_slices(echoes) * phasor(few_slices(phase))
    factors = np.array([2, 2, 1])
    blocks = average_echoes(few, factors) if np.iscomplexobj(few) else block_sum(few, factors) / 4
    bright = bright_voxels(blocks)
    indices = sample_indices(bright, count)
    inner = np.ones(len(indices[0]), bool)
    for axis in (0, 1):
        passed = bright.cumsum(axis)
        depth = (passed[indices] - 0.5) / passed.max(axis)[indices[1 - axis], indices[2]]
        inner &= (depth > _RIM) & (depth < 1 - _RIM)
    weight = np.full(len(inner), every * bright.sum() / max(len(inner), 1))
    return TissueSample(at(blocks, indices), inner, weight)


def pooled(samples: Sequence[TissueSample]) -> TissueSample | None:
    """One sample whose voxels count alike; None if there are too few to judge."""
    count = min(sum(len(sample.inner) for sample in samples), _MOST_VOXELS)
    if count < _FEWEST_VOXELS:
        return None
    weight = np.concatenate([sample.weight for sample in samples])
    # Systematic resampling, so that each slice counts by its tissue.
    chosen = np.searchsorted(weight.cumsum(), (np.arange(count) + 0.5) / count * weight.sum())
    echoes = np.concatenate([sample.echoes for sample in samples], 1)[:, chosen]
    inner = np.concatenate([sample.inner for sample in samples])[chosen]
    return TissueSample(echoes, inner, np.ones(count))


def detect_fat(
    samples: Sequence[TissueSample],
    echo_times: ArrayLike,
    frequency: float | None = None,
    gains: np.ndarray | None = None,
) -> FatEvidence:
    """The share of tissue that fits water and fat far better than one exponential.

    It is zero where nothing can be told: from two echoes, or from three magnitudes.

    Args:
        samples: From `sample_tissue`, one for a volume or one for each slice.
        echo_times: `(echo,)` seconds.
        frequency: The imaging frequency in MHz. Without it, the usual field strengths are tried.
        gains: `(echo,)` factors that one exponential, but not water and fat, may have in addition.
    """
    sample = pooled(samples)
    if sample is None or len(sample.echoes) < (3 if np.iscomplexobj(sample.echoes) else 4):
        return FatEvidence(0.0, 0.0)
    echoes, inner = sample.echoes / abs(sample.echoes).max(), sample.inner
    frequencies = [frequency] if frequency else [MHZ_PER_TESLA * tesla for tesla in _USUAL_TESLA]
    models = [water_fat_model(echo_times, trial) for trial in frequencies]
    plain = EchoModel.one_exponential(echo_times)
    levelled = echoes if gains is None else echoes / gains[:, None]
    misfit = _magnitude_residuals(levelled, _bends(plain.times), plain)
    # Magnitudes are proof against errors of phase, but a short train has too few of them.
    if np.iscomplexobj(echoes) and len(echoes) < ENOUGH_MAGNITUDES:
        fatty = _by_complex_fit(echoes, levelled, plain, models)
    else:
        fatty = max((_by_magnitudes(echoes, misfit, model) for model in models), key=np.sum)
    if gains is None:  # a gain is misfit enough
        fatty &= misfit > _LEAST_MISFIT * power(echoes).sum(0)
    inner_share = fatty[inner].sum() / max(inner.sum(), _FEWEST_VOXELS)
    return FatEvidence(float(fatty.mean()), float(inner_share))


def misfits_of_curve(curve: np.ndarray, model: EchoModel) -> tuple[float, float]:
    """The shares of a decay's `(echo,)` energy that one exponential, and water and fat, miss."""
    unit, flat = (curve / np.linalg.norm(curve))[:, None], np.ones((1, len(curve)))
    plain, fatty = (_magnitude_residuals(unit, x, model)[0] for x in (flat, _mixtures(model)))
    return float(plain), float(fatty)


def _bends(times: np.ndarray) -> np.ndarray:
    """`(shape, echo)`: the factors by which a decay may bend without any fat.

    A field gradient across a voxel gives a sinc. Two tissues in a voxel, or a ghost on top of it,
    make the decay sag. In a short train, so does fat.
    """
    dephasing = abs(np.sinc(_DEPHASING[:, None] * times / times[-1]))
    if len(times) < ENOUGH_MAGNITUDES:
        return dephasing
    along = (times - times[0]) / (times[-1] - times[0])
    return np.concatenate([dephasing, np.exp(4 * _SAG[:, None] * along * (along - 2))])


def _mixtures(model: EchoModel) -> np.ndarray:
    """`(fraction, echo)`, the magnitudes of water and fat before any decay."""
    return abs(1 + _FRACTIONS[:, None] * (model.species[1] - 1))


def _far_better(before: np.ndarray, after: np.ndarray, freedom: int) -> np.ndarray:
    """Where squared residuals fall by a large factor, and by far more than noise explains."""
    variance = np.median(after) / (freedom * (1 - 2 / (9 * freedom)) ** 3)
    return before > np.maximum(_FAR_BETTER * after, _ABOVE_NOISE * variance)


def _by_magnitudes(echoes: np.ndarray, misfit: np.ndarray, model: EchoModel) -> np.ndarray:
    left = _magnitude_residuals(echoes, _mixtures(model), model)
    return _far_better(misfit, left, len(echoes) - 3)


def _by_complex_fit(
    echoes: np.ndarray, levelled: np.ndarray, plain: EchoModel, models: list[EchoModel]
) -> np.ndarray:
    """The fatty voxels, under the model and the sign of precession that suit the sample best."""
    trials = []
    for grid in map(ResidualGrid, models):
        for signed in (echoes, echoes.conj()):
            trials.append((grid.residuals(signed[:, ::4]).min(1).mean(), grid, signed))
    _, grid, signed = min(trials, key=lambda trial: trial[0])
    fit = best_fit(signed, grid)
    before = best_fit(levelled, ResidualGrid(plain)).squared_residual
    return _far_better(before, fit.squared_residual, fit.degrees_of_freedom)


def _magnitude_residuals(echoes: np.ndarray, shapes: np.ndarray, model: EchoModel) -> np.ndarray:
    """The least squared residual `(voxel,)` of any of `(shape, echo)` times an exponential."""
    rates, times = model.decay_rates(_DECAY_STEP), model.times[:, None]
    curves = (shapes[:, None] * np.exp(-rates * times).T).reshape(-1, len(times)).T
    curves /= np.linalg.norm(curves, axis=0)
    # Each curve's derivative by R2* is fitted with it, over half a step of the coarse grid.
    slopes = curves * (times - times.T @ curves**2)
    spreads = np.linalg.norm(slopes, axis=0) + 1e-30
    reach = (np.tile(np.gradient(rates), len(shapes)) / 2 * spreads).astype(np.float32)
    magnitudes = abs(echoes).T.astype(np.float32)
    along, across = (
        power(magnitudes @ basis.astype(np.float32)) for basis in (curves, slopes / spreads)
    )
    explained = along + np.minimum(across, reach**2 * along)
    return (power(magnitudes).sum(1) - explained.max(1)).clip(0)
