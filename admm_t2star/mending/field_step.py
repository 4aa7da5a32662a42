"""One Gauss–Newton step for the field's offset in each shot.

Shot s sees an offset f, so its echo at time t has the further phase 2πft. The echoes are modelled
as one sharp image ρ times a decay D that varies slowly in space and may have any shape in time, so
fat and bipolar readouts fit too. Offsets break that model, and the agreement between the coils.

Correcting f against a fixed image converges slowly, since the image has absorbed most of the error.
So one least-squares problem is solved for four changes together: of f, of ρ, of the rate and the
frequency in D, and of a frequency that depends only on the distance from the centre of k-space.
Without the last, fine tissue whose frequency differs from its surroundings' would pass for drift.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.fitting.neighbourhood import smoothed
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.elementwise import power
from admm_t2star.operators.fourier import fft2c, gaussian_blur, ifft2c

# Steps of conjugate gradients, and those of a first look.
_STEPS, _FEW_STEPS = 14, 8
# In voxels, how smooth a change of D is. In samples, the span over which weights are averaged.
_SMOOTH = 2.0
# The widths of the rings about the centre of k-space in samples, and their variance in Hz².
_RINGS, _RING_VARIANCE = (4, 8, 16, 32, 64), 9.0
_TINY = 1e-9


@dataclass(frozen=True)
class Shots:
    """The samples of some slices, with the shot that acquired each.

    The offset of a shot in a slice is the sum of some courses, each times its profile.

    Attributes:
        kspace: `(slice, echo, coil, ky, kz)`, with zeros where nothing was acquired.
        shots: `(echo, ky, kz)` int64, from 0 to `count` − 1, and −1 where nothing was acquired.
        count: The number of shots in the whole scan.
        echo_times: `(echo,)` seconds.
        profiles: `(course, slice)`.
        calibration: `(slice, echo, coil, cy, cz)`, if a separate scan calibrates the coils.
    """

    kspace: Tensor
    shots: Tensor
    count: int
    echo_times: Tensor
    profiles: Tensor
    calibration: Tensor | None = None

    def corrected(self, courses: Tensor) -> Tensor:
        """The k-space without the phase of `(course, shot)` offsets in Hz."""
        hz = (self.profiles.T @ courses)[:, self.shots.clamp(min=0)]
        angle = -2 * torch.pi * self.echo_times.view(-1, 1, 1) * hz
        return self.kspace * torch.polar(torch.ones_like(angle), angle)[:, :, None]


@dataclass(frozen=True)
class Step:
    """What `field_step` finds.

    Attributes:
        change: `(course, shot)` complex Hz. The real part is the change of the offsets. The
            imaginary part, if asked for, is that of a rate of decay over 2π.
        echoes: `(slice, echo, y, z)`, the model's images after the step.
        precision: `(shot,)` in 1/Hz²: how well each offset would be known if all else were.
    """

    change: Tensor
    echoes: Tensor
    precision: Tensor


def field_step(
    data: Shots,
    courses: Tensor,
    spectrum: Tensor,
    encoding: CartesianSense,
    echoes: Tensor,
    blur: float,
    with_rates: bool = False,
) -> Step:
    """Linearises the model about `echoes` and `courses`, and solves for all changes at once.

    Args:
        data: The samples as they were acquired.
        courses: `(course, shot)`, the offsets so far in Hz.
        spectrum: `(course, shot + 1)`, their prior variance at each frequency of `filtered`.
        encoding: The coils and the mask.
        echoes: `(slice, echo, y, z)`, images that roughly fit the corrected samples.
        blur: The width in voxels over which D is averaged.
        with_rates: For a first look. Each shot also has a rate of decay, which no fault gives it.
    """
    acquired = data.shots >= 0
    echo, y, z = acquired.nonzero().T
    shot, times = data.shots[acquired], data.echo_times
    decay, variance = _decay(echoes, blur)
    image = (decay.conj() * echoes).sum(1, keepdim=True)
    # The change of D with its rate and frequency, less what a change of ρ would give.
    centred = ((times - times.mean()) / times.std()).view(-1, 1, 1)
    by_rate = decay * image * (centred - (centred * power(decay)).sum(1, keepdim=True))

    measured = data.corrected(courses)[:, echo, :, y, z]  # (sample, slice, coil)
    predicted = encoding.forward(decay * image)[:, echo, :, y, z]
    residual, weight = measured - predicted, _weights(measured, predicted, acquired)
    by_offset = 2j * torch.pi * times[echo, None, None] * predicted
    profiles, rings = data.profiles.to(measured), _rings(acquired)[:, y, z].to(measured)
    grid = torch.zeros_like(data.kspace)

    def by_shot(values: Tensor) -> Tensor:
        return values.new_zeros(data.count, *values.shape[1:]).index_add_(0, shot, values)

    def forward(of_image: Tensor, of_rate: Tensor, of_courses: Tensor, of_rings: Tensor) -> Tensor:
        samples = encoding.forward(decay * of_image + by_rate * gaussian_blur(of_rate, _SMOOTH))
        hz = (of_courses.T @ profiles)[shot] + (of_rings @ rings)[:, None]
        return samples[:, echo, :, y, z].addcmul_(by_offset, hz[..., None])

    def adjoint(samples: Tensor) -> list[Tensor]:
        grid[:, echo, :, y, z] = samples = weight * samples
        images, hz = encoding.adjoint(grid), (by_offset.conj() * samples).sum(2)
        of_courses = profiles @ by_shot(hz).T
        return [
            (decay.conj() * images).sum(1, keepdim=True),
            gaussian_blur((by_rate.conj() * images).sum(1, keepdim=True), _SMOOTH),
            of_courses if with_rates else of_courses.real.to(hz),
            rings @ hz.sum(1),
        ]

    # The inverse variances of the four priors, and rough inverses of the whole problem.
    of_image, of_courses = 1 / (variance + 1e-6), 2 / spectrum
    priors = [
        lambda x: of_image * x,
        lambda x: x,
        lambda x: filtered(x, of_courses),
        lambda x: x / _RING_VARIANCE,
    ]
    each = (weight * power(by_offset)).sum((1, 2))
    precision, by_frequency = by_shot(each), each.new_zeros(acquired.shape)
    by_frequency[acquired] = weight.mean((1, 2))
    by_frequency = smoothed(by_frequency.mean(0), 1.5 * _SMOOTH)
    central = 2 * by_frequency[len(by_frequency) // 2, by_frequency.shape[1] // 2]
    rate_scale = 1 + central * smoothed(power(by_rate).sum(1, keepdim=True), _SMOOTH)
    typical = 0.3 * precision[precision > 0].median()
    shot_scale = (typical / (0.3 * precision + typical)).sqrt()
    image_scale, ring_scale = by_frequency + of_image.median(), rings.real @ each
    inverses = [
        lambda x: ifft2c(fft2c(x) / image_scale),
        lambda x: x / rate_scale,
        lambda x: shot_scale * filtered(shot_scale * x, 1 / (typical + of_courses)),
        lambda x: x / (ring_scale + 1 / _RING_VARIANCE),
    ]

    right = adjoint(residual)
    right[2] -= filtered(courses, of_courses)

    def parts(joined: Tensor) -> list[Tensor]:
        pieces = joined.flatten().split([x.numel() for x in right])
        return [piece.view(x.shape) for piece, x in zip(pieces, right, strict=True)]

    def join(pieces: list[Tensor]) -> Tensor:
        return torch.cat([piece.flatten() for piece in pieces]).view(1, 1, 1, -1)

    def normal(joined: Tensor) -> Tensor:
        terms = zip(adjoint(forward(*parts(joined))), priors, parts(joined), strict=True)
        return join([term + prior(x) for term, prior, x in terms])

    def precondition(joined: Tensor) -> Tensor:
        return join([inverse(x) for inverse, x in zip(inverses, parts(joined), strict=True)])

    steps = _FEW_STEPS if with_rates else _STEPS
    found = parts(conjugate_gradient(normal, join(right), steps, 1, precondition)[0])
    echoes = decay * (image + found[0]) + by_rate * gaussian_blur(found[1], _SMOOTH)
    return Step(found[2], echoes, precision)


def cosine_transform(courses: Tensor) -> Tensor:
    """The spectrum `(..., shot + 1)` of real courses, mirrored so that a drift has no jump."""
    return torch.fft.rfft(torch.cat([courses, courses.flip(-1)], -1))


def filtered(courses: Tensor, gains: Tensor) -> Tensor:
    """`(..., shot)` courses, real or complex, with a gain for each of their frequencies."""
    if courses.is_complex():
        return torch.complex(filtered(courses.real, gains), filtered(courses.imag, gains))
    return torch.fft.irfft(cosine_transform(courses) * gains)[..., : courses.shape[-1]]


def _decay(echoes: Tensor, blur: float) -> tuple[Tensor, Tensor]:
    """D with unit norm over the echoes, and the local energy of the images.

    Magnitudes and phase steps are averaged apart, or a steep field would cancel the late echoes.
    """
    energy = power(echoes).sum(1, keepdim=True)
    sizes = smoothed(echoes.abs() * energy.sqrt(), blur)
    sizes = sizes / (sizes.square().sum(1, keepdim=True).sqrt() + _TINY**2)
    angles = smoothed(echoes[:, 1:] * echoes[:, :-1].conj(), blur).angle().cumsum(1)
    decay = torch.polar(sizes, nn.functional.pad(angles, (0, 0, 0, 0, 1, 0)))
    return decay, smoothed(energy, _SMOOTH)


def _weights(measured: Tensor, predicted: Tensor, acquired: Tensor) -> Tensor:
    """`(sample, slice, 1)`: the inverse of the residual's variance nearby, or 0 if left out."""
    present = measured.ne(0).any(2, keepdim=True)
    squares = measured.real.new_zeros(acquired.shape)
    squares[acquired] = (power(measured - predicted) * present).mean((1, 2))
    variance = smoothed(squares, _SMOOTH) / (smoothed(acquired.to(squares), _SMOOTH) + 1e-3)
    return present / (variance[acquired, None, None] + _TINY)


def _rings(acquired: Tensor) -> Tensor:
    """`(ring, ky, kz)`: smooth rings about the centre of k-space, which add up to 1."""
    y, z = (torch.arange(size).to(acquired.device) - size // 2 for size in acquired.shape[1:])
    squares = y[:, None] ** 2 + z**2
    widths = [width for width in _RINGS if 2 * width < max(acquired.shape[1:])]
    discs = [(-squares / (2 * width**2)).exp() for width in widths]
    return torch.stack([0.0 * squares, *discs, 0.0 * squares + 1]).diff(dim=0)
