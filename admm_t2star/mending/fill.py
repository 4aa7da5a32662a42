"""Samples of k-space, predicted from their neighbours in all coils.

Smooth coil sensitivities and a bounded object tie neighbouring samples together, as in GRAPPA and
SPIRiT. The covariance C of small patches p is measured in the centre of k-space, and the missing
values minimise Σ pᴴC⁻¹p over all patches. No image prior enters, so every method can follow.
"""

import torch
from torch import Tensor, nn

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.operators.fourier import resize_centred

# How far the prediction of a sample reaches. A patch is at most one sample wider.
REACH = 4
_CALIBRATION = 32
# Beyond this many values in a patch, C takes long to invert and is poorly measured.
_MOST_VALUES = 512
_STEPS, _LEAST_GAIN = 300, 0.01


def filled(kspace: Tensor, known: Tensor, wanted: Tensor, noise: float) -> Tensor:
    """The k-space with predictions in place of the `wanted` values; zeros if none can be made.

    Args:
        kspace: `(echo, coil, ky, kz)`, centred at N//2. Values that are not `known` are ignored.
        known: Bool of that shape, the values that were acquired and are sound.
        wanted: Bool of that shape, the values to predict.
        noise: The standard deviation of one sample.
    """
    shape, values = kspace.shape, (kspace * known).to(torch.complex128)
    # With one or two coils, the other echoes tell more than the other coils do.
    if shape[1] <= 2 and shape[0] * shape[1] <= 16:
        values, known, wanted = (x.flatten(0, 1)[None] for x in (values, known, wanted))
    side = max(min(REACH + 1, int((_MOST_VALUES / values.shape[1]) ** 0.5)), 2)
    near = nn.functional.max_pool2d(wanted.any(1, keepdim=True).float(), 2 * side - 1, 1, side - 1)
    unknown = ~known & (near > 0)
    # The strongest patches are often those with holes, so C is measured again with them filled.
    for sound in (known, known | wanted):
        if (kernel := _kernel(values, sound.all(1), side, noise)) is not None:
            values = _solved(values, unknown, kernel)
    return (values * (known | wanted)).view(shape).to(kspace.dtype)


def _kernel(values: Tensor, sound: Tensor, side: int, noise: float) -> Tensor | None:
    """The gradient of Σ pᴴC⁻¹p as a convolution, `(lag, lag, channel, channel)`."""
    box = (min(values.shape[2], _CALIBRATION), min(values.shape[3], _CALIBRATION))
    if min(box) < side:
        return None
    whole = resize_centred(sound, box).unfold(1, side, 1).unfold(2, side, 1).flatten(3).all(3)
    patches = resize_centred(values, box).unfold(2, side, 1).unfold(3, side, 1)
    patches = patches.permute(0, 2, 3, 4, 5, 1)[whole].flatten(1)
    if not patches.any():
        return None
    covariance = patches.T @ patches.conj() / len(patches)
    covariance.diagonal().add_(noise**2 / 4 + 1e-9 * covariance.trace().real)
    channels = values.shape[1]
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    precision = precision.view(side, side, channels, side, side, channels)
    kernel = precision.new_zeros(2 * side - 1, 2 * side - 1, channels, channels)
    for y in range(side):
        for z in range(side):
            lags = kernel[side - 1 - y :, side - 1 - z :][:side, :side]
            lags += precision[y, z].permute(1, 2, 0, 3)
    return kernel


def _solved(values: Tensor, unknown: Tensor, kernel: Tensor) -> Tensor:
    """The values, with the `unknown` ones moved to where the kernel's gradient vanishes."""
    reach, width = len(kernel) // 2, values.shape[3] + len(kernel) - 1
    padded, free = (nn.functional.pad(x, [reach] * 4).movedim(1, -1) for x in (values, unknown))
    rows, free = padded.flatten(0, 2).contiguous(), free.flatten(0, 2)
    places, lags = free.any(1).nonzero()[:, 0], torch.arange(-reach, reach + 1).to(rows.device)
    neighbours, taps = (
        places[:, None] + (lags[:, None] * width + lags).flatten(),
        kernel.flatten(0, 1),
    )
    free = free[places]

    def convolved(source: Tensor, index: Tensor, used: Tensor) -> Tensor:
        return (source[index].flatten(1) @ used.mT.flatten(0, 1) * free)[None, None]

    # Among themselves, the unknowns meet at few lags. The last row stands for a known value.
    number = places.new_full((len(rows),), len(places))
    number[places] = torch.arange(len(places)).to(places)
    met = (number[neighbours] < len(places)).any(0)
    index, used = number[neighbours[:, met]], taps[met]
    inverse = torch.linalg.inv(kernel[reach, reach]).T
    change, _ = conjugate_gradient(
        lambda x: convolved(nn.functional.pad(x[0, 0], (0, 0, 0, 1)), index, used),
        -convolved(rows, neighbours, taps),
        _STEPS,
        1,
        lambda x: x @ inverse * free,
        least_gain=rows.real.new_tensor(_LEAST_GAIN),
    )
    rows[places] += change[0, 0]
    return rows.view(padded.shape)[:, reach:-reach, reach:-reach].movedim(-1, 1).contiguous()
