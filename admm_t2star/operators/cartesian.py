"""Multi-coil Cartesian SENSE with a mask per echo."""

from collections.abc import Callable

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.encoding import Encoding, converted, sum_over_coils
from admm_t2star.operators.fourier import PLANE, centring_ramp, modulated_fft, samples_nearby


class CartesianSense(Encoding):
    """A = mask · FFT · maps, with a unitary FFT that is centred at N//2.

    Args:
        maps: `(batch, coil, y, z)` complex sensitivities, used as given.
        mask: `(batch, echo, ky, kz)`: bool, or floats from 0 to 1 that multiply the samples.
        gains: A further factor up to 1 for each sample, shaped like `mask`; by default 1.
    """

    def __init__(self, maps: Tensor, mask: Tensor, gains: Tensor | None = None) -> None:
        if maps.ndim != 4 or mask.shape[:1] + mask.shape[2:] != maps.shape[:1] + maps.shape[2:]:
            raise InputError(
                f"the maps are {tuple(maps.shape)} and the mask is {tuple(mask.shape)}; give "
                "(batch, coil, y, z) and (batch, echo, y, z)"
            )
        self.maps, self._reweighting = maps, gains
        self.mask = mask if mask.is_floating_point() else mask.bool()
        self._gains = (self.mask if gains is None else self.mask * gains).to(maps.real.dtype)
        self._covered: Tensor | None = None
        self._tables: list[Convolution] = []  # filled on first use, and shared by `with_maps`

    def forward(self, images: Tensor) -> Tensor:
        maps, gains = self.maps * self._ramp.conj(), self._gains * self._ramp.conj()
        return modulated_fft(maps[:, None], images[:, :, None], gains[:, :, None], inverse=False)

    def adjoint(self, samples: Tensor) -> Tensor:
        return sum_over_coils(self.coil_images(samples).unbind(1), self.maps)

    def reweighted(self, maps: Tensor, radius: float) -> tuple["CartesianSense", Tensor]:
        neighbours = samples_nearby(self.mask.to(maps.dtype), radius)
        factors = neighbours.clamp(min=1).rsqrt()
        gains = factors if self._reweighting is None else self._reweighting * factors
        return CartesianSense(maps, self.mask, gains), factors

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "CartesianSense":
        return self._mapped(lambda tensor: converted(tensor, device, dtype))

    def select(self, index: int) -> "CartesianSense":
        return self._mapped(lambda tensor: tensor[index, None])

    def coil_images(self, samples: Tensor) -> Tensor:
        gains, ramp = self._gains * self._ramp, self._ramp[None, None, None]
        return modulated_fft(samples, gains[:, :, None], ramp, inverse=True)

    @property
    def norm_squared(self) -> Tensor:
        return self._peak_sensitivity

    @property
    def sampling_rate(self) -> Tensor:
        return self.mask.to(self.maps.real.dtype).mean((1, 2, 3))

    @property
    def diversity(self) -> Tensor:
        return self.covered.mean((1, 2)) / self.sampling_rate.clamp(min=1e-9)

    @property
    def covered(self) -> Tensor:
        if self._covered is not None:
            return self._covered
        covered = 1 - (1 - self.mask.to(self.maps.real.dtype)).prod(1)
        # A mask that is being learned changes, and autograd cannot use a tensor of inference mode.
        if not self.mask.requires_grad and covered.is_inference() == self.mask.is_inference():
            self._covered = covered
        return covered

    @property
    def _convolutions(self) -> list[Convolution]:
        # A circular convolution commutes with the image shifts, so only the mask is shifted.
        if not self._tables:
            self._tables[:] = map(Convolution, torch.fft.ifftshift(self._gains**2, PLANE))
        return self._tables

    @property
    def _ramp(self) -> Tensor:
        """The phase that centres the FFT. In the maps and gains, it saves a shift of each image."""
        return centring_ramp(self.maps.shape[-2:], self.maps.dtype, self.maps.device)

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "CartesianSense":
        gains = None if self._reweighting is None else function(self._reweighting)
        return CartesianSense(function(self.maps), function(self.mask), gains)
