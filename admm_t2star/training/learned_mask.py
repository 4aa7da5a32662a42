"""A sampling mask that is learned with the model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from admm_t2star.errors import InputError
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.sampling.masks import central_block
from admm_t2star.solvers.batches import MixedBatch
from admm_t2star.solvers.problem import Problem


class LearnedMask(nn.Module):
    """Learns the density of a random mask, after LOUPE (Bahadir et al., IEEE TCI 6:1139, 2020).

    `mask(problem)` undersamples a fully sampled Cartesian problem, with another draw for each echo.
    In training the draw has soft edges, through which the gradient reaches the density. In
    evaluation it is binary, and the same at each call.

    Args:
        rate: The share of k-space that is acquired.
        calibration: The side of the centre that is always acquired.
        nodes: The density is learned on a grid of this side, and so fits any matrix.
        softness: The width of the soft edge, in log odds.
    """

    def __init__(
        self, rate: float = 0.1, calibration: int = 24, nodes: int = 16, softness: float = 0.2
    ) -> None:
        super().__init__()
        self.rate, self.calibration, self.softness = rate, calibration, softness
        self.value = nn.Parameter(torch.zeros(nodes, nodes))  # the logarithm of the density

    def forward(self, problem: Problem | MixedBatch) -> Problem | MixedBatch:
        """The problem with its k-space and its encoding under a draw of the mask."""
        if isinstance(problem, MixedBatch):
            return MixedBatch(tuple(map(self, problem.problems)))
        acquired = problem.encoding.mask
        if type(problem.encoding) is not CartesianSense or acquired.float().mean() < 0.99:
            raise InputError(
                "a learned mask needs fully sampled Cartesian scans, under a plain CartesianSense; "
                "give rate=1"
            )
        seed = int(torch.randint(2**62, ())) if self.training else 0
        margins = self._margins(acquired.shape, seed)
        mask = (margins / self.softness).sigmoid() if self.training else margins > 0
        encoding = CartesianSense(problem.encoding.maps, mask * acquired)
        return replace(problem, kspace=problem.kspace * mask[:, :, None], encoding=encoding)

    def probabilities(self, shape: tuple[int, int]) -> Tensor:
        """`(ky, kz)`, the chance that each position is acquired. Their mean is the rate."""
        centre = torch.from_numpy(central_block(shape, self.calibration)).to(self.value.device)
        wanted = self.rate * centre.numel() - centre.sum()
        if wanted <= 0:
            raise InputError(
                "the calibration block alone exceeds the rate; lower it, or raise that"
            )
        logarithm = nn.functional.interpolate(self.value[None, None], shape, mode="bilinear")[0, 0]
        chances = (logarithm - logarithm.max()).exp() * ~centre
        for _ in range(8):  # what is cut off at 1 goes to the others
            chances = (chances * wanted / chances.sum()).clamp(max=1)
        return chances + centre

    @torch.no_grad()
    def draw(self, echoes: int, shape: tuple[int, int], seed: int = 0) -> np.ndarray:
        """A bool mask `(echo, ky, kz)`, to acquire or to give to `--mask`."""
        return (self._margins((echoes, *shape), seed) > 0).cpu().numpy()

    def _margins(self, size: tuple[int, ...], seed: int) -> Tensor:
        """Each position's chance less a random draw, in log odds; above zero it is acquired."""
        uniform = torch.rand(size, generator=torch.Generator().manual_seed(seed)).to(self.value)
        return self.probabilities((size[-2], size[-1])).logit(1e-7) - uniform.logit(1e-6)
