"""Multi-coil Cartesian SENSE with a mask per echo."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.kernels.modes import is_transformed
from admm_t2star.operators.convolution import Convolution
from admm_t2star.operators.encoding import Encoding, sum_over_coils
from admm_t2star.operators.fourier import PLANE, centring_ramp, modulated_fft


class CartesianSense(Encoding):
    """A = mask · FFT · maps, with a unitary FFT that is centred at N//2.

    Args:
        maps: `(batch, coil, y, z)` complex sensitivities, used as given.
        mask: `(batch, echo, ky, kz)`: bool, or floats from 0 to 1 that multiply the samples.
        gains: A further factor up to 1 for each sample, shaped like `mask`; by default 1.
    """

    _caches = (*Encoding._caches, "_covered", "_tables")
    _covered: Tensor | None = None

    def __init__(self, maps: Tensor, mask: Tensor, gains: Tensor | None = None) -> None:
        if maps.ndim != 4 or mask.shape[:1] + mask.shape[2:] != maps.shape[:1] + maps.shape[2:]:
            raise InputError(
                f"the maps are {tuple(maps.shape)} and the mask is {tuple(mask.shape)}; give "
                "(batch, coil, y, z) and (batch, echo, y, z)"
            )
        self.maps, self._reweighting = maps, gains
        self.mask = mask if mask.is_floating_point() else mask.bool()
        self._gains = (self.mask if gains is None else self.mask * gains).to(maps.real.dtype)

    def forward(self, images: Tensor) -> Tensor:
        maps, gains = self.maps * self._ramp.conj(), self._gains * self._ramp.conj()
        return modulated_fft(maps[:, None], images[:, :, None], gains[:, :, None], inverse=False)

    def adjoint(self, samples: Tensor) -> Tensor:
        # Not `self.coil_images`: in a subclass, that is derived from `adjoint`.
        return sum_over_coils(CartesianSense.coil_images(self, samples).unbind(1), self.maps)

    def reweighted(self, maps: Tensor, radius: float) -> tuple["CartesianSense", Tensor]:
        factors = self._density_factors(radius)
        gains = factors if self._reweighting is None else self._reweighting * factors
        return CartesianSense(maps, self.mask, gains), factors

    def coil_images(self, samples: Tensor) -> Tensor:
        gains, ramp = self._gains * self._ramp, self._ramp[None, None, None]
        return modulated_fft(samples, gains[:, :, None], ramp, inverse=True)

    @property
    def norm_squared(self) -> Tensor:
        return self._peak_sensitivity

    def _in_any_echo(self) -> Tensor:
        if self._covered is not None:
            return self._covered
        covered = super()._in_any_echo()
        # A mask that is being learned changes, and autograd cannot use a tensor of inference mode.
        is_constant = not (self.mask.requires_grad or is_transformed())
        if is_constant and covered.is_inference() == self.mask.is_inference():
            self._covered = covered
        return covered

    def with_maps(self, maps: Tensor) -> Self:
        other = super().with_maps(maps)
        other._tables = self._tables
        return other

    @cached_property
    def _tables(self) -> list[Convolution]:
        """Filled on first use, and shared by the copies that `with_maps` makes."""
        return []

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
