"""Small problems cut from a fully sampled slice, on which a training step is quick."""

from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np
import torch
from torch import Tensor

from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.fourier import fft2c
from admm_t2star.simulation.acquisition import complex_noise
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.training.example import Supervised
from admm_t2star.training.masks import MaskDesign


@dataclass(frozen=True)
class Windows:
    """The echoes keep their scale. The coil maps and the full centre shrink with the window, so
    that the coils can unfold as much as they do on the whole slice.

    Attributes:
        maps: `(coil, y, z)`, of the whole slice.
        tissue: `(1, y, z)`; each window holds a voxel drawn from it.
    """

    size: int
    maps: Tensor
    reference: Solution
    tissue: Tensor
    echo_times: Tensor
    noise: float

    def draw(self, design: MaskDesign, rng: np.random.Generator) -> Supervised:
        whole = self.maps.shape[1:]
        shape = (min(self.size, whole[0]), min(self.size, whole[1]))
        y, z = (torch.arange(new) * old // new for old, new in zip(whole, shape, strict=True))
        maps = self.maps[:, y[:, None], z]
        seen = maps.ne(0).any(0)
        window = self._place(shape, seen, rng)
        found = self.reference
        reference = replace(
            found,
            r2star=found.r2star[window],
            s0=found.s0[window],
            echoes=found.echoes[window] * seen,
        )
        # The echoes already hold the noise that lies along the maps.
        noise = complex_noise((len(self.echo_times), *maps.shape), self.noise, rng)
        noise -= maps * (maps.conj() * noise).sum(1, keepdim=True)
        kspace = fft2c(reference.echoes[0, :, None] * maps + noise)
        shrink = (shape[0] * shape[1] / whole.numel()) ** 0.5
        smaller = replace(design, calibration=int(design.calibration * shrink))
        mask = torch.from_numpy(smaller.draw(shape, len(kspace), None, rng))
        problem = Problem(
            (kspace * mask[:, None])[None],
            CartesianSense(maps[None], mask[None]),
            self.echo_times,
            torch.tensor([self.noise]),
        )
        return Supervised(problem, reference, self.tissue[window] & seen)

    def _place(
        self, shape: tuple[int, int], seen: Tensor, rng: np.random.Generator
    ) -> tuple[EllipsisType, slice, slice]:
        """About a voxel of tissue, which falls on the point nearest the middle that coils see."""
        voxels, points = torch.nonzero(self.tissue[0]), torch.nonzero(seen)
        middle = points[(points - torch.tensor(shape) // 2).square().sum(1).argmin()]
        corner = voxels[rng.integers(len(voxels))] - middle
        y, z = (
            slice(first := min(max(int(at), 0), old - new), first + new)
            for at, old, new in zip(corner, self.maps.shape[1:], shape, strict=True)
        )
        return ..., y, z
