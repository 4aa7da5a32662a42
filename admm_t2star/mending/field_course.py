"""The course of the field over a scan, from its samples alone. `field_step` has the model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.calibration.espirit import eigenmaps
from admm_t2star.calibration.region import calibration_block
from admm_t2star.fitting.neighbourhood import smoothed
from admm_t2star.mending.drift import drift_change
from admm_t2star.mending.field_step import Shots, Step, cosine_transform, field_step
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.elementwise import power
from admm_t2star.operators.fourier import resize_centred

# The blur of the decay in each round, in voxels. A wide one converges sooner, and a narrow one
# mistakes less anatomy for offsets.
_BLURS: tuple[float, ...] = (1.5, 1.5, 1.0, 1.0, 0.8, 0.7, 0.7, 0.7)
# The rounds on a grid end once they change the offsets by less than this share.
_SETTLED = 0.1
_DRIFT_ROUNDS = 4
# A drift must be this many times its spread among parts of the image. With ten parts that hold
# tissue, that is 2.5 standard errors.
_AGREEMENT = 0.8
# Anatomy that the model misses passes for offsets that vary slowly: by this many cosines across
# k-space, and by up to these radians at the last echo, which is 1 Hz of contrast at 30 ms.
_SLOW, _ANATOMY = 7, 0.2
# ESPIRiT's cut is high, since the offsets add weak kernels.
_CUT = 0.02


@dataclass(frozen=True)
class FirstLook:
    """What one short step finds, which is only a part of any true change of the field.

    Attributes:
        swing: Radians at the last echo, of the phase that varies quickly from shot to shot.
        chance: The same of the shots' decay. A field changes only their phase, while noise and
            errors of the model seem to change both alike.
        drift: Radians at the last echo, by which the phase rises or falls over the whole scan.
        shots: How many were looked at.
    """

    swing: float
    chance: float
    drift: float
    shots: int


def first_look(data: Shots, grid: tuple[int, int]) -> FirstLook:
    """One short step on the central `grid` of k-space, with one course for all slices."""
    data, courses = _central(data, grid), data.echo_times.new_zeros(1, data.count)
    encoding, echoes = _images(data, courses, None)
    spectrum, per_hz = _first_spectrum(courses), 2 * torch.pi * float(data.echo_times[-1])
    step = field_step(data, courses, spectrum, encoding, echoes, _BLURS[-1], with_rates=True)
    weights = _weights(step).sqrt()
    # Anatomy that the model misses makes offsets that vary smoothly over k-space.
    polynomials = [
        torch.cos(places.acos()[:, None] * torch.arange(7 if size == max(grid) else 4).to(places))
        for size, places in zip(grid, _places(data), strict=True)
    ]
    design = (polynomials[0][:, :, None] * polynomials[1][:, None]).flatten(1) * weights[:, None]
    values = per_hz * torch.view_as_real(step.change[0]) * weights[:, None]
    quick = values - design @ (torch.linalg.pinv(design, rtol=1e-4) @ values)
    swing, chance = quick.norm(dim=0).tolist()
    drift = per_hz * abs(drift_change(data, echoes)[0])
    return FirstLook(swing, chance, drift, int(weights.count_nonzero()))


def find_drift(data: Shots, grid: tuple[int, int]) -> tuple[Tensor, float]:
    """The `(course, shot)` offsets in Hz of a steady drift, and its size as in `FirstLook`."""
    data, hz = _central(data, grid), 0.0
    ramp = data.echo_times.new_zeros(len(data.profiles), data.count)
    ramp[0] = torch.linspace(-0.5, 0.5, data.count)
    for _ in range(_DRIFT_ROUNDS):
        change, spread = drift_change(data, _images(data, hz * ramp, None)[1])
        if abs(hz + change) < _AGREEMENT * spread:
            return 0 * ramp, 0.0
        hz += change
    return hz * ramp, 2 * torch.pi * float(data.echo_times[-1]) * abs(hz)


def find_courses(
    data: Shots, grids: list[tuple[int, int]], swings: bool, drifts: bool
) -> tuple[Tensor, float]:
    """The `(course, shot)` offsets in Hz, and the deviation of the last echo's phase in radians.

    Args:
        data: The samples.
        grids: The parts of k-space to work on in turn, from the smallest. Rounds on the centre are
            cheap, and a large drift can only be followed outwards from there.
        swings: Whether the field is known to change quickly.
        drifts: Whether it is known to drift. The offsets then correct the estimate of that.
    """
    courses = data.echo_times.new_zeros(len(data.profiles), data.count)
    blurs, learned = _BLURS, _first_spectrum(courses)
    for grid in grids:
        part, echoes = _central(data, grid), None
        spectrum = learned.maximum(0.1 * _first_spectrum(courses))
        for blur in blurs:
            step = field_step(part, courses, spectrum, *_images(part, courses, echoes), blur)
            courses, echoes = courses + step.change.real, step.echoes
            learned = spectrum = _spectrum_of(courses) / (step.precision > 0).float().mean()
            found = _swing(courses, step, data)
            if blur <= 1 and _swing(step.change.real, step, data) < _SETTLED * found:
                break
        blurs = _BLURS[3:]
    slow, trend = _slow_part(courses, step, part)
    kept = courses - slow.sum(0) if swings else torch.zeros_like(courses)
    if drifts:
        kept, slow = kept + trend, slow[3:]  # the trend stands for the three slowest cosines
    # Anatomy passes for small, slow offsets, so the other slow ones count only if they are large.
    if _swing(slow.sum(0), step, data) > _ANATOMY:
        kept = kept + slow.sum(0)
    return kept, _swing(kept, step, data)


def _slow_part(courses: Tensor, step: Step, data: Shots) -> tuple[Tensor, Tensor]:
    """The slowest cosines `(order, course, shot)` across k-space, and what a drift has of them."""
    places, times = _places(data), torch.linspace(-1, 1, data.count).to(courses)
    ranks = places[(places @ times).abs().argmax()].argsort(stable=True).argsort()
    phases = torch.pi * torch.arange(_SLOW).to(courses)[:, None] * (ranks + 0.5) / data.count
    cosines, weights = phases.cos(), _weights(step).sqrt()
    sizes = (courses * weights) @ torch.linalg.pinv(cosines * weights, rtol=1e-4)
    slow = sizes.T[:, :, None] * cosines[:, None]
    # A bend is symmetric about the centre of k-space, as the frequency of fine tissue is too.
    return slow, slow[1] + slow[2] / 2


def _places(data: Shots) -> Tensor:
    """`(axis, shot)`: the mean place of each shot's samples in k-space, from −1 to 1."""
    acquired = data.shots >= 0
    places = 2 * acquired.nonzero()[:, 1:] / data.echo_times.new_tensor(acquired.shape[1:]) - 1
    shots, means = data.shots[acquired].expand(2, -1), places.new_zeros(2, data.count)
    return means.scatter_reduce_(1, shots, places.T, "mean", include_self=False)


def _swing(courses: Tensor, step: Step, data: Shots) -> float:
    """The standard deviation in radians of the phase that the offsets give the last echo."""
    weights, hz = _weights(step), data.profiles.T @ courses
    variance = ((hz - (hz * weights).sum(1, keepdim=True)).square() * weights).sum(1).mean()
    return float(2 * torch.pi * data.echo_times[-1] * variance.sqrt())


def _weights(step: Step) -> Tensor:
    """`(shot,)`, with a sum of 1. All well-known shots count alike, so the centre does not rule."""
    weights = step.precision / (step.precision + step.precision[step.precision > 0].median())
    return weights / weights.sum()


def _central(data: Shots, grid: tuple[int, int]) -> Shots:
    kspace = resize_centred(data.kspace, grid)
    shots = resize_centred(data.shots + 1, grid) - 1
    return replace(data, kspace=kspace / power(kspace).mean().sqrt(), shots=shots)


def _images(data: Shots, courses: Tensor, echoes: Tensor | None) -> tuple[CartesianSense, Tensor]:
    """Calibrates the corrected samples, and brings any earlier `echoes` closer to them."""
    kspace, mask = data.corrected(courses), data.shots >= 0
    grid, centres = (mask.shape[1], mask.shape[2]), data.calibration
    maps = []
    for centre in kspace if centres is None else centres:
        block = calibration_block(centre)
        maps.append(eigenmaps(block, grid, 0.0, _CUT).maps(grid, 0.0))
    # Giving sparse samples more weight lets a few steps reach the edge of k-space.
    gains = (smoothed(mask.to(courses), 2.0) + 1e-3) ** -0.25
    masks = mask.expand(len(kspace), -1, -1, -1)
    weighted = CartesianSense(torch.stack(maps), masks, gains.expand_as(masks))
    descent = weighted.adjoint(kspace * gains[:, None])
    steps, start = (6, torch.zeros_like(descent)) if echoes is None else (3, echoes)
    descent = descent - weighted.normal(start)
    change = conjugate_gradient(lambda x: weighted.normal(x) + 0.02 * x, descent, steps, 1)[0]
    return CartesianSense(weighted.maps, masks), start + change


def _first_spectrum(courses: Tensor) -> Tensor:
    """Offsets of a hertz or two, mostly slow ones, that differ little along the readout."""
    count = courses.shape[1]
    spectrum = count / 2 / (1 + torch.arange(count + 1).to(courses)) ** 1.5 + 0.4
    return torch.stack([spectrum, *[0.1 * spectrum] * (len(courses) - 1)])


def _spectrum_of(courses: Tensor) -> Tensor:
    """The next round's prior. It lets through the rhythm that was found, and holds back noise."""
    periodogram = power(cosine_transform(courses)) / courses.shape[1]
    return nn.functional.avg_pool1d(periodogram, 5, 1, 2, count_include_pad=False) + 1e-3
