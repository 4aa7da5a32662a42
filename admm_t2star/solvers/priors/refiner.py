"""The small network inside the phase-coherent prior."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from admm_t2star.operators import compiled
from admm_t2star.solvers.conditions import Schedule

# With one example a step, plain ReLUs die.
_LEAK = 0.15


class _Convolution(nn.Module):
    """Holds its kernel as a matrix, the form in which the Muon optimiser takes it."""

    def __init__(self, inputs: int, outputs: int, size: int, stride: int = 1, gain: float = 1.4):
        super().__init__()
        self.size, self.stride = size, stride
        fan_in = inputs * size**2
        self.kernel = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)

    def forward(self, features: Tensor, gain: Tensor, bias: Tensor | None = None) -> Tensor:
        """With a gain `(batch, inputs)` on what goes in and a bias `(batch, outputs)`."""
        kernel = self.kernel.view(len(self.kernel), self.size, self.size, -1)
        layout = (self.stride, (self.size - 1) // 2)
        if len(features) == 1:  # then the convolution applies both at no cost
            kernel = (kernel * gain).permute(0, 3, 1, 2)
            return functional.conv2d(features, kernel, None if bias is None else bias[0], *layout)
        features = features * gain[:, :, None, None]
        result = functional.conv2d(features, kernel.permute(0, 3, 1, 2), None, *layout)
        return result if bias is None else result + bias[:, :, None, None]


class Refiner(nn.Module):
    """A three-level U-Net shared by all stages, which differ in its gains and biases.

    Its half-resolution features pass from each stage to the next. It starts out returning zeros.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int, stages: int, adaptive: bool, steered: bool
    ) -> None:
        super().__init__()
        fine, middle, coarse = width, 2 * width, 2 * width
        self.enter = _Convolution(inputs, fine, 3, gain=3.0)
        self.halve = _Convolution(fine, middle, 2, stride=2)
        self.descend = _Convolution(middle, middle, 3)
        self.quarter = _Convolution(middle, coarse, 2, stride=2, gain=1.0)
        self.bottom = _Convolution(coarse, coarse, 3)
        self.lift = _Convolution(coarse, middle, 3, gain=0.5)
        self.ascend = _Convolution(middle, middle, 3)
        self.unpack = _Convolution(middle, fine, 3, gain=0.5)
        self.merge = _Convolution(fine, middle, 3)
        self.leave = nn.Parameter(torch.zeros(outputs, middle))
        self.bias_sizes = [fine, middle, coarse, middle, middle]
        self.biases = Schedule(torch.zeros(stages, sum(self.bias_sizes)), adaptive, steered)
        self.gain_sizes = [inputs, fine, middle, middle, coarse, coarse, middle, middle, fine]
        self.gain_sizes += [middle, outputs]
        self.log_gains = Schedule(torch.zeros(stages, sum(self.gain_sizes)), adaptive, steered)

    def forward(
        self, images: Tensor, memory: Tensor | None, stage: int, conditions: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From `(batch, inputs, y, z)` to `(batch, outputs, y, z)` and the next memory."""
        rows, columns = images.shape[-2:]
        if rows % 4 or columns % 4:
            images = functional.pad(images, (0, -columns % 4, 0, -rows % 4))
        images = images.contiguous(memory_format=torch.channels_last)
        biases = (0.15 * self.biases(stage, conditions)).split(self.bias_sizes, 1)
        gains = self.log_gains(stage, conditions).exp().split(self.gain_sizes, 1)

        fine = _activate(self.enter(images, gains[0], biases[0]))
        middle = self.halve(fine, gains[1])
        if memory is not None:
            middle = middle + memory
        middle = _activate(self.descend(middle, gains[2], biases[1]))
        coarse = _activate(self.bottom(self.quarter(middle, gains[3]), gains[4], biases[2]))
        middle = _with_doubled(middle, self.lift(coarse, gains[5]))
        middle = _activate(self.ascend(middle, gains[6], biases[3]))
        fine = _with_doubled(fine, self.unpack(middle, gains[7]))
        leave = gains[10][:, :, None] * self.leave * gains[9][:, None]
        result = _activated_and_mixed(self.merge(fine, gains[8], biases[4]), leave)
        # This is tanh/2; torch's own tanh takes five times as long.
        return result[..., :rows, :columns], (2 * middle).sigmoid_() - 0.5


def _activate(features: Tensor) -> Tensor:
    return functional.leaky_relu_(features, _LEAK)


def _with_doubled(features: Tensor, coarser: Tensor) -> Tensor:
    """Adds each voxel of `coarser` to four of `features`; in place if no graph needs them."""
    if compiled.in_graph(features, coarser):
        return features + functional.interpolate(coarser, scale_factor=2)
    features.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).add_(coarser[:, :, :, None, :, None])
    return features


def _activated_and_mixed(features: Tensor, matrix: Tensor) -> Tensor:
    """As a matrix product, this returns to one plane per channel without a copy."""
    batch, outputs, inputs = matrix.shape
    if not compiled.infers(features, matrix, planes=inputs):
        return matrix.bmm(_activate(features).flatten(2)).unflatten(2, features.shape[2:])
    arrays = [features.new_empty(batch, outputs, *features.shape[2:]), features.movedim(1, -1)]
    compiled.voxelwise("mix_channels", (_LEAK, matrix), arrays, inputs, outputs)
    return arrays[0]
