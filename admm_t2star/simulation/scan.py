"""A whole simulated scan, made one slice at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch

from admm_t2star.errors import InputError
from admm_t2star.operators.fourier import fft2c
from admm_t2star.sampling.masks import Pattern, Sampling, poisson_disk
from admm_t2star.simulation.acquisition import complex_noise, with_bipolar_offsets
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.phantom import PROTOCOLS, Phantom, make_phantom


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """A Cartesian multi-echo scan of a random brain-like phantom.

    Attributes:
        shape: `(y, z)` for a slice, or `(x, y, z)` for a volume read out along x.
        echo_times: Seconds; by default the paper's first protocol.
        coils: Number of receive channels.
        rate: Fraction of the phase-encoding plane that is sampled.
        noise: Standard deviation of one sample, where the signal of tissue is about 1.
        seed: Chooses the head, the coils, the masks and the noise.
        d_min: Least distance between samples, relaxed where the rate needs it.
        calibration: Side of the fully sampled central block.
        pattern: "complementary", "independent" or "fixed" masks across echoes.
        variable_density: Sample more densely towards the centre.
        fat: Put fat in the scalp.
        bipolar_offsets: Give odd and even echoes opposite phase errors.
    """

    shape: tuple[int, ...] = (192, 192)
    echo_times: Sequence[float] = tuple(PROTOCOLS[1].tolist())
    coils: int = 16
    rate: float = 0.1
    noise: float = 0.02
    seed: int = 0
    d_min: float = 2.0
    calibration: int = 24
    pattern: Pattern = "complementary"
    variable_density: bool = False
    fat: bool = False
    bipolar_offsets: bool = False

    def __post_init__(self) -> None:
        if (
            np.shape(self.shape) not in ((2,), (3,))
            or min(self.shape[-2:]) < 16
            or self.shape[0] < 1
        ):
            raise InputError(
                f"cannot simulate {self.shape}; give 2 or 3 sizes, in-plane at least 16"
            )
        if self.coils < 1 or not all(0 <= x < np.inf for x in (self.noise, self.seed)):
            raise InputError("give at least one coil, and no negative noise or seed")
        if not (len(self.echo_times) and all(0 < time <= 0.5 for time in self.echo_times)):
            raise InputError(
                f"cannot simulate echoes at {self.echo_times}; give seconds, up to 0.5"
            )

    @property
    def slices(self) -> int:
        return self.shape[0] if len(self.shape) == 3 else 1

    @cached_property
    def sampling(self) -> Sampling:
        """The masks `(echo, ky, kz)`, with the rate and least distance they reach."""
        return poisson_disk(
            self._matrix,
            len(self.echo_times),
            self.rate,
            d_min=self.d_min,
            calibration=self.calibration,
            pattern=self.pattern,
            variable_density=self.variable_density,
            seed=self.seed,
        )

    def truth(self) -> Phantom:
        """The true maps and regions, of `shape`."""
        planes = [self._phantom(index) for index in range(self.slices)]
        stacks = ([getattr(plane, field.name) for plane in planes] for field in fields(Phantom))
        return Phantom(*(np.reshape(stack, self.shape) for stack in stacks))

    def kspace(self) -> np.ndarray:
        """`(echo, coil, [kx,] ky, kz)`, zero where not sampled."""
        mask = self.sampling.mask
        lines = along_readout(np.stack([self.samples(i) for i in range(self.slices)], -1))
        dense = np.zeros((self.coils, *mask.shape, self.slices), np.complex64)
        dense[:, mask] = lines
        return dense.transpose(1, 0, 4, 2, 3).reshape(len(mask), self.coils, *self.shape)

    def samples(self, index: int) -> np.ndarray:
        """`(coil, n)`: the acquired samples of one slice, in the masks' flat order."""
        echoes = torch.from_numpy(self._phantom(index).echoes(np.asarray(self.echo_times)))
        if self.bipolar_offsets:
            echoes = with_bipolar_offsets(echoes, np.random.default_rng([self.seed, 1]))
        maps = torch.from_numpy(coil_maps(self._matrix, self.coils, self.seed, self._height(index)))
        masks = torch.from_numpy(self.sampling.mask)
        clean = torch.cat([fft2c(e * maps)[:, m] for e, m in zip(echoes, masks, strict=True)], 1)
        rng = np.random.default_rng([self.seed, 2, index])
        return (clean + complex_noise(clean.shape, self.noise, rng)).numpy()

    @property
    def _matrix(self) -> tuple[int, int]:
        return self.shape[-2], self.shape[-1]

    def _height(self, index: int) -> float:
        return 2 * (index - self.slices // 2) / self.slices

    def _phantom(self, index: int) -> Phantom:
        return make_phantom(self._matrix, self.seed, height=self._height(index), fat=self.fat)


def along_readout(slices: np.ndarray) -> np.ndarray:
    """The centred, unitary Fourier transform of the last axis."""
    return fft2c(torch.tensor(slices)[..., None])[..., 0].numpy()
