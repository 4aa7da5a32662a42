"""Echoes as a few components in each voxel, once a phase is taken out of them."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from admm_t2star.kernels import compiled

COMPONENTS = 4
_PROJECT, _EXPAND, _SCALE = range(3)


def mix_echoes(matrix: Tensor, echoes: Tensor) -> Tensor:
    """Apply a real matrix along the echo axis of complex `(batch, echo, y, z)` images."""
    parts = torch.view_as_real(echoes.resolve_conj())
    mixed = torch.bmm(matrix.expand(len(parts), -1, -1), parts.flatten(2))
    return torch.view_as_complex(mixed.unflatten(2, parts.shape[2:]))


class Subspace:
    """Demodulation by a phase, then projection onto a basis.

    Channels are `(batch, 2 × COMPONENTS, y, z)`: the real parts of the components, then their
    imaginary parts, each in units of one echo.

    Args:
        phase: Complex factors `(batch, echo, y, z)`.
        basis: Real `(COMPONENTS, echo)`, with zero rows where there are fewer echoes.
    """

    def __init__(self, phase: Tensor, basis: Tensor) -> None:
        self._phase, self.basis = phase, basis
        self._down, self._up = basis / basis.shape[1] ** 0.5, basis * basis.shape[1] ** 0.5

    def project(self, echoes: Tensor) -> Tensor:
        """The channels of the echoes."""
        if self._is_compiled(echoes):
            return self._run(_PROJECT, echoes)
        components = mix_echoes(self._down, echoes * self._conjugate)
        return torch.cat([components.real, components.imag], 1)

    def expand(self, channels: Tensor, echoes: Tensor, kept: Tensor) -> Tensor:
        """The echoes of these channels, plus `echoes` times the real `(batch, 1, y, z)` `kept`."""
        if self._is_compiled(channels, echoes, kept):
            return self._run(_EXPAND, echoes, channels, kept)
        return self._expand(torch.complex(*channels.chunk(2, 1)), echoes, kept.to(echoes.dtype))

    def scaling(self, gains: Tensor, kept: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from x to `expand(gains · project(x), x, kept)`."""
        factors: list[Tensor] = []  # in the layout that torch multiplies fastest; made on first use

        def scale(echoes: Tensor) -> Tensor:
            if self._is_compiled(echoes, gains, kept):
                return self._run(_SCALE, echoes, gains, kept)
            if not factors:
                factors.extend([torch.stack(gains.chunk(2, 1), -1), kept.to(echoes.dtype)])
            parts = torch.view_as_real(mix_echoes(self._down, echoes * self._conjugate))
            return self._expand(torch.view_as_complex(factors[0] * parts), echoes, factors[1])

        return scale

    @cached_property
    def _conjugate(self) -> Tensor:
        return self._phase.conj().resolve_conj()

    def _expand(self, components: Tensor, echoes: Tensor, kept: Tensor) -> Tensor:
        return torch.addcmul(mix_echoes(self._up.T, components) * self._phase, kept, echoes)

    def _is_compiled(self, *tensors: Tensor) -> bool:
        tensors = (*tensors, self._phase, self._up)
        return compiled.serves(*tensors) and not compiled.in_graph(*tensors)

    def _run(self, step: int, echoes: Tensor, *planes: Tensor) -> Tensor:
        batch, count, *shape = echoes.shape
        if step == _PROJECT:
            result = echoes.real.new_empty(batch, 2 * COMPONENTS, *shape)
            planes = (result[:, :0], result[:, :0])
        else:
            result = echoes.new_empty(echoes.shape)
        whole = [plane.expand(batch, -1, *shape) for plane in planes]
        for arrays in zip(self._phase, echoes, *whole, result, strict=True):
            memory = map(compiled.memory, (self._down, self._up, *arrays))
            compiled.run("subspace", step, count, shape[0] * shape[1], *memory)
        return result
