"""The term ‖Y − AU‖², its reweighting, and the echoes that a solver starts from."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from admm_t2star.algorithms.conjugate_gradient import conjugate_gradient
from admm_t2star.operators.elementwise import SIGNAL_FLOOR, inner, per_slice, scaled
from admm_t2star.operators.encoding import Encoding, sum_over_coils
from admm_t2star.operators.encoding_checks import random_like
from admm_t2star.operators.gaps import coil_reach
from admm_t2star.solvers.part import Part
from admm_t2star.solvers.problem import Problem


@dataclass(frozen=True)
class DataTerm:
    """‖Y − AU‖², in which the samples and the coils may have been reweighted.

    Attributes:
        encoding: A.
        zero_filled: AᴴY, `(batch, echo, y, z)`.
        coil_images: AᴴY before the coils are combined, `(batch, echo, coil, y, z)`.
        energy: ‖Y‖² in double precision, `(batch, 1, 1, 1)`.
        mixing: `(batch, coil, coil)`, what was applied to the coils of both A and Y.
        white_response: ‖AᴴA n‖² for white noise n of unit size, `(batch, 1, 1, 1)`.
    """

    encoding: Encoding
    zero_filled: Tensor
    coil_images: Tensor
    energy: Tensor
    mixing: Tensor
    white_response: Tensor

    @classmethod
    def of(cls, encoding: Encoding, samples: Tensor, mixing: Tensor) -> "DataTerm":
        """The data term of A and Y, to both of which `mixing` has been applied."""
        images, slices = encoding.coil_images(samples), len(samples)
        zero_filled = sum_over_coils(images.unbind(1), encoding.maps)
        white = random_like(zero_filled.shape[1:], samples)
        response = encoding.normal(white.expand_as(zero_filled).contiguous())
        white_response = per_slice(inner(response, response), slices) + SIGNAL_FLOOR
        energy = per_slice(inner(*[samples.flatten(0, 2)] * 2).double(), slices)
        return cls(encoding, zero_filled, images, energy, mixing, white_response)

    def value(self, echoes: Tensor) -> Tensor:
        """‖Y − AU‖² of the batch. It is a small difference of large sums, so those are double."""
        change = torch.view_as_real(self.encoding.normal(echoes) - 2 * self.zero_filled)
        return self.energy.sum() + (torch.view_as_real(echoes) * change).sum(dtype=torch.float64)

    def error_size(self, descent: Tensor) -> Tensor:
        """`(batch,)`: the size of a random error of U for which Aᴴ(Y − AU) would be this large."""
        energy = per_slice(inner(descent, descent), len(self.energy))
        return (energy / self.white_response + SIGNAL_FLOOR**2).sqrt().flatten()

    def unmixed(self, maps: Tensor) -> Tensor:
        """Undoes `mixing`: turns maps back into the coils that measured the samples."""
        return (torch.linalg.inv(self.mixing) @ maps.flatten(2)).view_as(maps)

    def with_maps(self, maps: Tensor) -> "DataTerm":
        """A copy with slightly different maps, given in the coils that measured the samples."""
        encoding = self.encoding.with_maps((self.mixing @ maps.flatten(2)).view_as(maps))
        zero_filled = sum_over_coils(self.coil_images.unbind(1), encoding.maps)
        return replace(self, encoding=encoding, zero_filled=zero_filled)


@dataclass(eq=False)
class UniformWeighting(Part):
    """The paper's data term, in which all samples count alike."""

    def forward(self, problem: Problem) -> DataTerm:
        identity = torch.eye(problem.kspace.shape[2]).to(problem.kspace)
        return DataTerm.of(problem.encoding, problem.kspace, identity[None])


@dataclass(eq=False)
class EqualisedWeighting(Part):
    """Weights each sample by the inverse variance of its expected residual.

    Weak virtual coils are raised to the level of strong ones, and samples count for less where
    neighbours repeat them, as in the calibration block. The eigenvalues of AᴴA then gather near 1,
    so that a few conjugate-gradient steps reach the data.

    Args:
        typical_error: The typical error of estimated echoes, where tissue is 1. A coil that sees
            more noise than error has nothing to add, and is not raised.
        weakest_coil: No coil is raised by more than one with this share of the energy would be.
    """

    typical_error: float = 0.08
    weakest_coil: float = 0.004

    def forward(self, problem: Problem) -> DataTerm:
        encoding, kspace = problem.encoding, problem.kspace
        maps, identity = encoding.maps.flatten(2), torch.eye(kspace.shape[2]).to(kspace)
        first = maps[: len(kspace)]  # without a second set
        floor = (problem.noise.view(-1, 1, 1) / self.typical_error) ** 2 + self.weakest_coil
        voxels = encoding.covered[0].numel()  # of the field of view, also if the maps are of a box
        covariance = first @ first.mH / voxels + floor * identity
        mixing = torch.linalg.inv(torch.linalg.cholesky(covariance))
        radius = coil_reach(len(identity))
        weighted, factors = encoding.reweighted((mixing @ maps).view_as(encoding.maps), radius)
        samples = (mixing[:, None] @ kspace.flatten(3)).view_as(kspace)
        return DataTerm.of(weighted, scaled(samples, factors[:, :, None]), mixing)


@dataclass(eq=False)
class ZeroFilledStart(Part):
    """Starts from AᴴY."""

    def forward(self, problem: Problem) -> Tensor:
        return problem.encoding.adjoint(problem.kspace)


@dataclass(eq=False)
class SenseStart(Part):
    """Starts from the echoes of parallel imaging alone.

    Args:
        iterations: Conjugate-gradient steps. Stopping early is the only regularisation.
    """

    iterations: int = 10

    def forward(self, problem: Problem) -> Tensor:
        data, slices = EqualisedWeighting()(problem), len(problem.kspace)
        normal = data.encoding.normal
        return conjugate_gradient(normal, data.zero_filled, self.iterations, slices)[0]
