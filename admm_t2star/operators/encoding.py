"""The interface through which every solver sees the acquisition."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from admm_t2star.errors import InputError
from admm_t2star.kernels.compiled import in_graph
from admm_t2star.kernels.modes import recomputed
from admm_t2star.operators import encoding_checks as checks
from admm_t2star.operators.convolution import Convolution, Factors
from admm_t2star.operators.elementwise import inner, per_slice, power
from admm_t2star.operators.fourier import samples_nearby
from admm_t2star.operators.linear import apply_linear

# What a class may compute more quickly, from what it knows of its own `forward`.
_SHORTCUTS = ("coil_images", "reweighted", "norm_squared", "_convolutions")


def combine_coils(images: Tensor, factors: Tensor) -> Tensor:
    """Σ images · factors over the coils of `(..., coil, y, z)`, without storing the products."""
    pairs = zip(images.unbind(-3), factors.unbind(-3), strict=True)
    total = torch.mul(*next(pairs))
    for image, factor in pairs:
        total.addcmul_(image, factor)
    return total


def converted(
    tensor: Tensor, device: torch.device | str | None, dtype: torch.dtype | None
) -> Tensor:
    """On `device`, and in the precision of the real `dtype`. Bools and integers keep their type."""
    if dtype is None or not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.to(device)
    return tensor.to(device, dtype.to_complex() if tensor.is_complex() else dtype)


def sum_over_coils(echoes: Iterable[Tensor], maps: Tensor) -> Tensor:
    """Σ coil image · conj(map): from each echo's `(batch, coil, y, z)` to `(batch, echo, y, z)`."""
    conjugates = maps.conj().resolve_conj()
    return torch.stack([combine_coils(echo, conjugates) for echo in echoes], 1)


def sum_over_echoes(coil_images: Tensor, echoes: Tensor) -> Tensor:
    """Σ coil image · conj(echo): from `(batch, echo, coil, y, z)` to `(batch, coil, y, z)`."""
    return combine_coils(coil_images.transpose(1, 2), echoes.conj().resolve_conj()[:, None])


class Encoding(ABC):
    """The linear map A from echo images `(batch, echo, y, z)` to multi-coil samples.

    Samples are `(batch, echo, coil, ky, kz)` on a Cartesian grid and `(batch, echo, coil, sample)`
    off it. Gradients flow to images, samples, maps and a float mask, but not to a trajectory.

    A new encoding subclasses this or `CartesianSense`, and needs only `forward` and `adjoint`. They
    read `self.maps` and `self.mask` in each call, treat all coils alike, and are scaled like a
    unitary transform. The first `Problem` that takes it checks all of that.

    Args:
        maps: `(batch, coil, y, z)` complex coil sensitivities.
        mask: Nonzero where a sample was acquired; shaped like the samples, without the coil axis.
    """

    maps: Tensor
    mask: Tensor
    # Attributes that are derived on first use, and that a changed copy must derive again.
    _caches: ClassVar[tuple[str, ...]] = ("_factors", "_sampling_norm")
    _is_checked = False

    def __init__(self, maps: Tensor | None = None, mask: Tensor | None = None) -> None:
        if maps is not None and mask is not None:  # else the subclass sets them
            self.maps, self.mask = maps, mask

    def __init_subclass__(cls, **options: Any) -> None:
        """A new `forward` or `adjoint` inherits no shortcut that was written for the old one."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(n for n, each in enumerate(cls.__mro__) if name in vars(each))

        newest = min(depth("forward"), depth("adjoint"))
        for name in _SHORTCUTS:
            if depth(name) > newest:
                setattr(cls, name, vars(Encoding)[name])
        cls._is_checked = cls.__mro__[newest].__module__.startswith("admm_t2star.")

    @abstractmethod
    def forward(self, images: Tensor) -> Tensor:
        """A x: from complex images `(batch, echo, y, z)` to samples."""

    @abstractmethod
    def adjoint(self, samples: Tensor) -> Tensor:
        """Aᴴ y: from samples to complex images `(batch, echo, y, z)`."""

    def check(self) -> None:
        """Tries a user's `forward` and `adjoint` once. Raises `InputError` if they are wrong."""
        if self._is_checked:
            return
        checks.check_adjoint(self)
        if type(self).reweighted is Encoding.reweighted:
            checks.check_coils(self)
        vars(self)["_is_checked"] = True

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "Encoding":
        """The same operator on another device, or in the precision of another real dtype."""
        return self._copy(lambda _, tensor: converted(tensor, device, dtype))

    def select(self, index: int) -> "Encoding":
        """One slice, as a batch of one."""
        batch = (len(self.mask),)
        every = self._copy(lambda _, x: x[index, None] if x.shape[:1] == batch else x)
        if batch == (1,) or type(self)._is_checked:
            return every
        # A user's tensor whose first axis is as long as the batch may yet be shared by it.
        least = self._copy(lambda name, x: x[index, None] if name in ("maps", "mask") else x)
        with torch.no_grad():
            images = checks.random_images(self)
            expected = self.forward(images)[index, None]
            for one in (every, least):
                with suppress(RuntimeError):  # its shapes do not fit
                    if checks.agree(one.forward(images[index, None]), expected):
                        return one
        raise InputError(
            f"cannot take one slice of a {type(self).__name__}; give each of its tensors a batch "
            "axis, or write its select(index)"
        )

    def coil_images(self, samples: Tensor) -> Tensor:
        """The adjoint of the sampling alone: from samples to `(batch, echo, coil, y, z)`."""
        sampling, acquired = self._without_coils(), self.mask[:, :, None] != 0
        return torch.stack([sampling.adjoint(x) for x in (samples * acquired).split(1, 2)], 2)

    def reweighted(self, maps: Tensor, radius: float) -> tuple["Encoding", Tensor]:
        """A copy with other maps, and each sample scaled by 1/√(samples within `radius` steps).

        Also returns those factors, shaped like `mask`, for the data to be scaled alike. Samples
        that are not known to lie on a grid keep their weight.
        """
        if self.mask.ndim != 4:
            return self.with_maps(maps), torch.ones_like(self.mask, dtype=maps.real.dtype)
        factors = self._density_factors(radius)
        return _Reweighted(self.with_maps(maps), factors), factors

    @property
    def norm_squared(self) -> Tensor:
        """`(batch,)`, a bound on the largest eigenvalue of AᴴA; near 1 for unit-norm maps."""
        return self._sampling_norm * self._peak_sensitivity

    @property
    def sampling_rate(self) -> Tensor:
        """`(batch,)`, the fraction of the Cartesian grid that the samples amount to."""
        mask = self.mask.to(self.maps.real.dtype)
        if mask.ndim == 4:
            return mask.mean((1, 2, 3))
        return (mask.flatten(2).sum(2).mean(1) / self.maps[0, 0].numel()).clamp(max=1)

    @property
    def diversity(self) -> Tensor:
        """`(batch,)`, the k-space that any echo covers over what one covers; 1 for a fixed mask."""
        if self.mask.ndim != 4:
            return torch.ones_like(self.sampling_rate)
        return self._in_any_echo().mean((1, 2)) / self.sampling_rate.clamp(min=1e-9)

    @property
    def covered(self) -> Tensor:
        """`(batch, ky, kz)`: 1 where any echo has a sample. Off the grid, they spread evenly."""
        if self.mask.shape[2:] == self.maps.shape[2:]:
            return self._in_any_echo()
        share = (self.sampling_rate * self.diversity).clamp(max=1)
        return share.view(-1, 1, 1).expand(-1, *self.maps.shape[2:])

    def normal(self, images: Tensor) -> Tensor:
        """AᴴA x, for complex images `(batch, echo, y, z)`."""
        if in_graph(self.maps, self.mask) or self._convolutions is None:
            # The coil images are recomputed in the backward pass, since they would fill the memory.
            return recomputed(lambda x: self.adjoint(self.forward(x)), images)
        return apply_linear(self._normal, self._normal, images)

    def energy(self, images: Tensor) -> Tensor:
        """‖A x‖² of each slice, `(batch, 1, 1, 1)`. Without a graph, half the work of AᴴA."""
        if in_graph(images, self.maps, self.mask) or self._convolutions is None:
            return per_slice(inner(images, self.normal(images)), len(self.mask))
        energies = [each.energy(maps, x, "image") for each, maps, x in self._by_slice(images)]
        return torch.stack(energies).view(-1, 1, 1, 1)

    def _estimated_energy(self, images: Tensor) -> Tensor:
        """About ‖A x‖², from one echo.

        That echo is among the best sampled, or the estimate could be far too low. Of those, it is
        the one a quarter along the train, since early echoes hold most of the energy.
        """
        counts = self.mask.detach().flatten(2).sum(2)
        order = torch.arange(counts.shape[1], device=counts.device)
        is_sparse = counts < 0.9 * counts.amax(1, keepdim=True)
        chosen = ((order - len(order) // 4).abs() + len(order) * is_sparse).argmin(1)
        is_chosen = order == chosen[:, None]
        if in_graph(images, self.maps, self.mask) or self._convolutions is None:
            energy = self.energy(images * is_chosen[:, :, None, None])
        else:
            parts = zip(chosen.tolist(), self._by_slice(images), strict=True)
            energies = [
                Convolution(each.transfer[n, None]).energy(maps, x[:, n, None], "image")
                for n, (each, maps, x) in parts
            ]
            energy = torch.stack(energies).view(-1, 1, 1, 1)
        sizes = inner(*[images.flatten(0, 1)] * 2).view(len(chosen), -1, len(order)).sum(1)
        ratio = sizes.sum(1) / ((sizes * is_chosen).sum(1) + torch.finfo(sizes.dtype).tiny ** 0.5)
        return energy * ratio.view(-1, 1, 1, 1)

    def with_maps(self, maps: Tensor) -> Self:
        """The same sampling with other sensitivities `(batch, coil, y, z)`."""
        other = copy.copy(self)
        other.maps = maps
        vars(other).pop("_factors", None)
        return other

    def coil_normal(self, echoes: Tensor) -> Callable[[Tensor], Tensor]:
        """BᴴB, where B is A as a function of the maps, for fixed echoes `(batch, echo, y, z)`."""
        swapped = self.with_maps(echoes)

        def in_torch(maps: Tensor) -> Tensor:
            return sum_over_echoes(self.coil_images(self.with_maps(maps).forward(echoes)), echoes)

        def apply(maps: Tensor) -> Tensor:
            if in_graph(echoes, maps, self.mask) or self._convolutions is None:
                return recomputed(in_torch, maps)
            return _joined([each.between(f, x, "term") for each, f, x in swapped._by_slice(maps)])

        return apply

    def _normal(self, images: Tensor) -> Tensor:
        """AᴴA x, called without a graph."""
        return _joined([each.between(maps, x, "image") for each, maps, x in self._by_slice(images)])

    def _copy(self, change: Callable[[str, Tensor], Tensor]) -> Self:
        """A copy of the same class, with `change(name, tensor)` in place of each tensor."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if name in self._caches:
                del vars(other)[name]
            elif isinstance(value, Tensor):
                vars(other)[name] = change(name, value)
            elif isinstance(value, Encoding):
                vars(other)[name] = value._copy(change)
        return other

    def _without_coils(self) -> Self:
        return self.with_maps(torch.ones_like(self.maps[:, :1]))

    def _in_any_echo(self) -> Tensor:
        return 1 - (1 - self.mask.to(self.maps.real.dtype)).prod(1)

    def _density_factors(self, radius: float) -> Tensor:
        return samples_nearby(self.mask.to(self.maps.dtype), radius).clamp(min=1).rsqrt()

    @cached_property
    def _sampling_norm(self) -> Tensor:
        return checks.largest_eigenvalue(self._without_coils())

    @property
    def _peak_sensitivity(self) -> Tensor:
        return power(self.maps).sum(1).amax((1, 2))

    @property
    def _convolutions(self) -> Sequence[Convolution] | None:
        """For each slice of the batch, what AᴴA does to a coil's image, if it is a convolution."""
        return None

    @cached_property
    def _factors(self) -> list[Factors]:
        return [Factors(maps) for maps in self.maps.chunk(len(self.mask))]

    def _by_slice(self, images: Tensor) -> Iterator[tuple[Convolution, Factors, Tensor]]:
        assert self._convolutions is not None
        return zip(self._convolutions, self._factors, images.chunk(len(self.mask)), strict=True)


class _Reweighted(Encoding):
    """Any encoding, with its samples times real `factors` that are shaped like its mask."""

    def __init__(self, encoding: Encoding, factors: Tensor) -> None:
        super().__init__(encoding.maps, encoding.mask)
        self._encoding, self._gains = encoding, factors[:, :, None]

    def forward(self, images: Tensor) -> Tensor:
        return self._encoding.with_maps(self.maps).forward(images) * self._gains

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._encoding.with_maps(self.maps).adjoint(samples * self._gains)

    def select(self, index: int) -> Encoding:
        one = self._encoding.with_maps(self.maps).select(index)
        return _Reweighted(one, self._gains[index, None, :, 0])


def _joined(slices: list[Tensor]) -> Tensor:
    return slices[0] if len(slices) == 1 else torch.cat(slices)
