"""The small network inside the phase-coherent prior."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from admm_t2star.kernels import formulas, winograd
from admm_t2star.kernels.compiled import with_kernel
from admm_t2star.solvers.control.schedules import Schedule

# The slope of the ReLUs below zero. In training on one example a step, plain ReLUs die.
_LEAK = 0.15


class _Convolution(nn.Module):
    """A convolution that holds its kernel as a matrix, as the Muon optimiser needs it."""

    def __init__(
        self, inputs: int, outputs: int, size: int, stride: int = 1, gain: float = 1.4
    ) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = inputs * size**2
        self.kernel = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)

    def forward(
        self,
        features: Tensor,
        gain: Tensor,
        bias: Tensor | None = None,
        coarser: Tensor | None = None,
    ) -> Tensor:
        """The arguments are those of `_layer`. Only a layer with a bias has an activation."""
        kernel = self.kernel.view(len(self.kernel), self.size, self.size, -1)
        return _layer(
            features, kernel, gain, bias, coarser, self.stride, 1 if bias is None else _LEAK
        )


class Refiner(nn.Module):
    """A three-level U-Net shared by all stages, which differ in its gains and biases.

    Its half-resolution features pass from each stage to the next. It starts out returning zeros.

    Args:
        channels: The number of channels of its input, and of its output.
        width: Channels at full resolution. The coarser levels have twice as many.
        schedule: Makes the `Schedule` of values that start out the same in all stages.
    """

    def __init__(self, channels: int, width: int, schedule: Callable[[Tensor], Schedule]) -> None:
        super().__init__()
        fine, middle, coarse = width, 2 * width, 2 * width
        self.enter = _Convolution(channels, fine, 3, gain=3.0)
        self.halve = _Convolution(fine, middle, 2, stride=2)
        self.descend = _Convolution(middle, middle, 3)
        self.quarter = _Convolution(middle, coarse, 2, stride=2, gain=1.0)
        self.bottom = _Convolution(coarse, coarse, 3)
        self.lift = _Convolution(coarse, middle, 3, gain=0.5)
        self.ascend = _Convolution(middle, middle, 3)
        self.unpack = _Convolution(middle, fine, 3, gain=0.5)
        self.merge = _Convolution(fine, middle, 3)
        self.leave = nn.Parameter(torch.zeros(channels, middle))
        self.bias_sizes = [fine, middle, coarse, middle, middle]
        self.biases = schedule(torch.zeros(sum(self.bias_sizes)))
        self.gain_sizes = [channels, fine, middle, middle, coarse, coarse, middle, middle, fine]
        self.gain_sizes += [middle, channels]
        self.log_gains = schedule(torch.zeros(sum(self.gain_sizes)))

    def forward(
        self, images: Tensor, memory: Tensor | None, stage: int, features: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From `(batch, channel, y, z)` to images of that shape, and the next memory."""
        rows, columns = images.shape[-2:]
        if rows % 4 or columns % 4:
            images = functional.pad(images, (0, -columns % 4, 0, -rows % 4))
        images = images.contiguous(memory_format=torch.channels_last)
        biases = (0.15 * self.biases(stage, features)).split(self.bias_sizes, 1)
        gains = self.log_gains(stage, features).exp().split(self.gain_sizes, 1)

        fine = self.enter(images, gains[0], biases[0])
        middle = self.halve(fine, gains[1])
        middle = self.descend(middle if memory is None else middle + memory, gains[2], biases[1])
        coarse = self.bottom(self.quarter(middle, gains[3]), gains[4], biases[2])
        middle = self.ascend(middle, gains[6], biases[3], coarser=self.lift(coarse, gains[5]))
        fine = self.merge(fine, gains[8], biases[4], coarser=self.unpack(middle, gains[7]))
        result = _mixed(fine, gains[10][:, :, None] * self.leave * gains[9][:, None])
        # This is tanh/2; torch's own tanh takes five times as long.
        return result[..., :rows, :columns], (2 * middle).sigmoid_() - 0.5


@with_kernel(winograd.layer)
def _layer(
    features: Tensor,
    kernel: Tensor,
    gain: Tensor,
    bias: Tensor | None,
    coarser: Tensor | None,
    stride: int,
    leak: float,
) -> Tensor:
    """A convolution of `(batch, inputs, y, z)` features, then a leaky ReLU.

    Args:
        kernel: `(outputs, size, size, inputs)`.
        gain: `(batch, inputs)`, on what goes in.
        bias: `(batch, outputs)`.
        coarser: Features of half the size, which are enlarged and added to what goes in.
        leak: The slope below zero; 1 leaves the layer linear.
    """
    if coarser is not None:
        features = features + functional.interpolate(coarser, scale_factor=2)
    layout = (stride, (kernel.shape[1] - 1) // 2)
    if len(features) == 1:  # then the convolution applies the gain and the bias at no cost
        kernel = (kernel * gain).permute(0, 3, 1, 2)
        result = functional.conv2d(features, kernel, None if bias is None else bias[0], *layout)
    else:
        features = features * gain[:, :, None, None]
        result = functional.conv2d(features, kernel.permute(0, 3, 1, 2), None, *layout)
        result = result if bias is None else result + bias[:, :, None, None]
    return result if leak == 1 else functional.leaky_relu_(result, leak)


@with_kernel(formulas.mix_channels)
def _mixed(features: Tensor, matrix: Tensor) -> Tensor:
    """A 1 × 1 convolution. As a matrix product, it undoes channels-last without a copy."""
    return matrix.bmm(features.flatten(2)).unflatten(2, features.shape[2:])
