"""Reweighting the samples so that a few conjugate-gradient steps reach the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding, combine_coils
from admm_t2star.solvers.elementwise import SIGNAL_FLOOR, inner, power
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.steps.echo import Coupling, conjugate_gradient

# The typical error of an estimate, beside tissue of 1. Coils that see less of it than of noise
# have nothing to add, and are not raised.
_TYPICAL_ERROR = 0.08
_WEAKEST_COIL = 0.004


@dataclass(frozen=True)
class DataTerm:
    """‖Y − AU‖², perhaps reweighted.

    Attributes:
        encoding: A.
        samples: Y.
        mixing: `(batch, coil, coil)`, what was applied to the coils of both; None if nothing.
    """

    encoding: Encoding
    samples: Tensor
    mixing: Tensor | None = None

    @cached_property
    def zero_filled(self) -> Tensor:
        if "coil_images" not in vars(self):
            return self.encoding.adjoint(self.samples)
        conjugates = self.encoding.maps.conj().resolve_conj()
        return torch.stack([combine_coils(echo, conjugates) for echo in self.coil_images], 1)

    @cached_property
    def coil_images(self) -> Tensor:
        """The samples of a batch of one as `(echo, coil, y, z)`."""
        return self.encoding.coil_images(self.samples[0])

    def unmixed(self, maps: Tensor) -> Tensor:
        """Maps such as those of `encoding`, in the coils that measured the samples."""
        if self.mixing is None:
            return maps
        return (torch.linalg.inv(self.mixing) @ maps.flatten(2)).view_as(maps)

    def with_maps(self, maps: Tensor) -> "DataTerm":
        """For a batch of one, with slightly different sensitivities, given unmixed."""
        if self.mixing is not None:
            maps = (self.mixing @ maps.flatten(2)).view_as(maps)
        other = replace(self, encoding=self.encoding.with_maps(maps))
        vars(other).update(coil_images=self.coil_images, _response=self._response)
        return other

    def misfit(self, residual: Tensor) -> Tensor:
        """`(batch,)`: about the size of a random error of the echoes that gives Aᴴ(Y − AU)."""
        energy = inner(residual, residual).view(len(self.samples), -1).sum(1)
        return (energy / self._response + SIGNAL_FLOOR**2).sqrt()

    @cached_property
    def _response(self) -> Tensor:
        """‖AᴴA n‖² for white noise n of unit size."""
        generator = torch.Generator().manual_seed(0)
        shape, like = self.zero_filled.shape, self.zero_filled
        probe = torch.randn(shape[1:], generator=generator, dtype=torch.complex64).to(like)
        response = self.encoding.normal(probe.expand(shape).contiguous())
        return power(response).reshape(len(self.samples), -1).sum(1) + SIGNAL_FLOOR


def equalised(problem: Problem) -> DataTerm:
    """With each sample weighted by the inverse variance of its expected misfit.

    Weak virtual coils are raised to the level of strong ones, and samples count for less where
    neighbours repeat them, as in the calibration block. The eigenvalues of AᴴA then gather near 1.
    """
    encoding = problem.encoding
    maps = encoding.maps.flatten(2)
    first = maps[: len(problem.kspace)]  # less a second set
    energies, vectors = torch.linalg.eigh(first @ first.mH / maps.shape[2])
    floor = (problem.noise.detach()[:, None] / _TYPICAL_ERROR) ** 2 + _WEAKEST_COIL
    mixing = (vectors * (energies.clamp(min=0) + floor).rsqrt()[:, None]) @ vectors.mH
    # n coils relate the samples within an area of about n grid cells.
    radius = 0.49 * (maps.shape[1] - 1) ** 0.5
    weighted, factors = encoding.reweighted((mixing @ maps).view_as(encoding.maps), radius)
    samples = (mixing[:, None] @ problem.kspace.flatten(3)).view_as(problem.kspace)
    return DataTerm(weighted, samples * factors[:, :, None].to(samples.dtype), mixing)


def least_squares(problem: Problem, iterations: int = 10) -> Tensor:
    """Echo images from parallel imaging alone; stopping early is their only regularisation."""
    data = equalised(problem)
    encoding, zero_filled = data.encoding, data.zero_filled
    free, start = Coupling.none(zero_filled), torch.zeros_like(zero_filled)
    return conjugate_gradient(
        encoding, zero_filled, start, lambda images: images, free.rho, free, iterations
    )
