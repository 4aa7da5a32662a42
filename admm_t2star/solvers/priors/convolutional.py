"""A plain convolutional prior, as a baseline."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from admm_t2star.solvers.priors.interface import PriorContext


class ConvolutionalPrior(nn.Module):
    """A residual CNN that all stages share, as in MoDL. It starts out as the identity.

    It sees each echo with the one before and after it, and so takes any number of echoes.

    Args:
        width: Channels of the hidden layers.
        depth: The number of 3 × 3 convolutions.
    """

    def __init__(self, width: int = 32, depth: int = 5) -> None:
        super().__init__()
        self.width, self.depth = width, depth
        sizes = pairwise([6, *[width] * (depth - 1), 2])
        self.layers = nn.ModuleList(nn.Conv2d(*pair, 3, padding=1) for pair in sizes)
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, echoes: Tensor, context: PriorContext) -> Tensor:
        """Better complex echoes, `(batch, echo, y, z)` like those given."""
        padded = nn.functional.pad(torch.view_as_real(echoes), (0, 0, 0, 0, 0, 0, 1, 1))
        hidden = padded.unfold(1, 3, 1).flatten(-2).flatten(0, 1).movedim(-1, 1)
        for index, layer in enumerate(self.layers):
            hidden = layer(hidden.relu() if index else hidden)
        return echoes + torch.complex(*hidden.unbind(1)).view_as(echoes)
