"""Multi-coil Cartesian SENSE with a mask per echo."""

from functools import cached_property

import torch
from torch import Tensor

from admm_t2star.operators.encoding import Encoding
from admm_t2star.operators.fourier import PLANE, fft2c, ifft2c

# Coil images of this many bytes per thread stay in the L2 cache between the two transforms.
_BLOCK_BYTES = 2**20


class CartesianSense(Encoding):
    """A = mask · FFT · maps, unitary and centred at N//2.

    Args:
        maps: `(batch, coil, y, z)` complex sensitivities, used as given.
        mask: `(batch, echo, ky, kz)`, nonzero where acquired.
    """

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        self.maps = maps.detach()
        self.mask = mask.bool()

    def forward(self, images: Tensor) -> Tensor:
        return fft2c(images[:, :, None] * self.maps[:, None]) * self.mask[:, :, None]

    def adjoint(self, samples: Tensor) -> Tensor:
        per_echo = [
            (ifft2c(echo * mask[:, None]) * self._conjugate_maps).sum(1)
            for echo, mask in zip(samples.unbind(1), self.mask.unbind(1), strict=True)
        ]
        return torch.stack(per_echo, 1)

    def restricted(self, keep: Tensor) -> "CartesianSense":
        return CartesianSense(self.maps, self.mask & keep)

    @cached_property
    def norm_squared(self) -> float:
        return float((self.maps * self._conjugate_maps).real.sum(1).max())

    @property
    def sampling_rate(self) -> Tensor:
        return self.mask.to(self.maps.real.dtype).mean((1, 2, 3))

    @property
    def diversity(self) -> Tensor:
        return self.mask.any(1).float().mean((1, 2)) / self.sampling_rate.clamp(min=1e-9)

    @cached_property
    def _conjugate_maps(self) -> Tensor:
        return self.maps.conj().resolve_conj()

    @cached_property
    def _transfer(self) -> Tensor:
        # A circular convolution commutes with the image shifts, so only the mask is shifted.
        # It carries the 1/N of both transforms, twice over for the real and imaginary parts.
        mask = torch.fft.ifftshift(self.mask, PLANE).to(self.maps.real.dtype)
        return torch.stack([mask, mask], -1) / mask[0, 0].numel()

    def _normal(self, images: Tensor) -> Tensor:
        batch, echoes = images.shape[:2]
        coils = self.maps.shape[1]
        block = coils
        if images.device.type == "cpu":
            fitting = _BLOCK_BYTES // (images[0, 0].numel() * images.element_size())
            block = max(fitting, 1) * torch.get_num_threads()
        images = images.resolve_conj()
        result = torch.zeros_like(images)
        for index in range(batch):
            for first in range(0, coils, block):
                maps = self.maps[index, first : first + block]
                conjugates = self._conjugate_maps[index, first : first + block]
                for echo in range(echoes):
                    spectrum = torch.fft.fft2(maps * images[index, echo])
                    torch.view_as_real(spectrum).mul_(self._transfer[index, echo])
                    coil_images = torch.fft.ifft2(spectrum, norm="forward")
                    total = result[index, echo]
                    for coil_image, conjugate in zip(coil_images, conjugates, strict=True):
                        total.addcmul_(coil_image, conjugate)
        return result
