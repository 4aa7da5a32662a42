"""A whole simulated scan, made one slice at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral

import numpy as np
import torch

from admm_t2star.errors import InputError
from admm_t2star.operators.fourier import fft2c
from admm_t2star.sampling.masks import Pattern, Sampling, central_block, poisson_disk
from admm_t2star.simulation.acquisition import complex_noise, with_bipolar_offsets
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.faults import Faults
from admm_t2star.simulation.phantom import PROTOCOLS, Phantom, make_phantom

# Seconds from one excitation to the next, unless the echoes need longer. Other slices are excited
# in between in a 2D scan.
_REPETITION_3D, _REPETITION_2D = 0.04, 0.6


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
        lines: Make it a 2D scan, read out along the first axis, of every so-manyth line and
            `calibration` central ones. This takes the place of `rate` and the masks' other options.
        spikes: Number of sparks, each in one sample of all coils, at 10 to 50% of the peak.
        clipping: The share of the peak of k-space at which real and imaginary parts saturate.
        lost_readouts: Number of readouts near the centre that hold only noise.
        breathing: Hz that the field swings either way with uneven breaths. In a volume it grows
            along the readout, from half of that to one and a half times.
        drift: Hz that the field rises over the scan, fastest at first.
        shift: Voxels that the subject moves along the last axis, about halfway through.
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
    lines: int | None = None
    spikes: int = 0
    clipping: float = 1.0
    lost_readouts: int = 0
    breathing: float = 0.0
    drift: float = 0.0
    shift: float = 0.0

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
        if self.lines is not None:
            if len(self.shape) == 3:
                raise InputError("a scan of whole lines is one 2D slice; give it two sizes")
            if not (isinstance(self.lines, Integral) and self.lines >= 1 and self.calibration >= 0):
                raise InputError(
                    f"cannot keep one line in {self.lines} around {self.calibration} central ones; "
                    "give whole numbers, such as 3 and 24"
                )
        if not all(isinstance(n, Integral) and n >= 0 for n in (self.spikes, self.lost_readouts)):
            raise InputError("spikes and lost readouts are counted; give whole numbers from 0")
        if not 0 < self.clipping <= 1:
            raise InputError(
                f"cannot clip at {self.clipping} of the peak; give a share above 0, up to 1"
            )
        if not np.isfinite([self.breathing, self.drift, self.shift]).all():
            raise InputError("breathing, drift or shift is not finite; give numbers")

    @property
    def slices(self) -> int:
        return self.shape[0] if len(self.shape) == 3 else 1

    @cached_property
    def sampling(self) -> Sampling:
        """The masks `(echo, ky, kz)`, with the rate and least distance they reach."""
        if self.lines is not None:
            count = self.shape[1]
            kept = (np.arange(count) - count // 2) % self.lines == 0
            kept |= central_block((count, 1), self.calibration)[:, 0]
            mask = np.tile(kept, (len(self.echo_times), self.shape[0], 1))
            return Sampling(mask, float(kept.mean()), 1.0)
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

    @cached_property
    def faults(self) -> Faults:
        """The order of the shots, and what goes wrong in them."""
        usual = _REPETITION_3D if self.lines is None else _REPETITION_2D
        return Faults(
            mask=self.sampling.mask,
            whole_lines=self.lines is not None,
            echo_times=np.asarray(self.echo_times),
            shot_seconds=max(usual, round(1.1 * max(self.echo_times), 4)),
            seed=self.seed,
            spikes=self.spikes,
            clipping=self.clipping,
            lost_readouts=self.lost_readouts,
            breathing=self.breathing,
            drift=self.drift,
            shift=self.shift,
        )

    def field_course(self) -> np.ndarray:
        """`([x,] shot)` Hz that breathing and drift add to the true field, with a mean of 0."""
        courses = [self.faults.field_course(self._height(index)) for index in range(self.slices)]
        return np.array(courses, np.float32).reshape(*self.shape[:-2], -1)

    def truth(self) -> Phantom:
        """The true maps and regions, of `shape`."""
        planes = [self._phantom(index) for index in range(self.slices)]
        stacks = ([getattr(plane, field.name) for plane in planes] for field in fields(Phantom))
        return Phantom(*(np.reshape(stack, self.shape) for stack in stacks))

    def kspace(self) -> np.ndarray:
        """`(echo, coil, [kx,] ky, kz)`, zero where not sampled."""
        mask = self.sampling.mask
        samples = np.stack([self.samples(index) for index in range(self.slices)])
        lines = self.receiver(samples)(np.arange(samples.shape[2])).transpose(1, 0, 2)
        dense = np.zeros((self.coils, *mask.shape, self.slices), np.complex64)
        dense[:, mask] = lines
        return dense.transpose(1, 0, 4, 2, 3).reshape(len(mask), self.coils, *self.shape)

    def samples(self, index: int) -> np.ndarray:
        """`(coil, n)`: the acquired samples of one slice, in the masks' flat order.

        Spikes and clipping are left to `receiver`.
        """
        echoes = torch.from_numpy(self._phantom(index).echoes(np.asarray(self.echo_times)))
        if self.bipolar_offsets:
            echoes = with_bipolar_offsets(echoes, np.random.default_rng([self.seed, 1]))
        maps = torch.from_numpy(coil_maps(self._matrix, self.coils, self.seed, self._height(index)))
        masks = torch.from_numpy(self.sampling.mask)

        def encoded(images: torch.Tensor) -> torch.Tensor:
            return torch.cat([fft2c(e * maps)[:, m] for e, m in zip(images, masks, strict=True)], 1)

        clean, faults = encoded(echoes), self.faults
        if self.shift:  # the coils stay where they are
            later = torch.from_numpy(faults.after_shift)
            clean = torch.where(later, encoded(faults.shifted(echoes)), clean)
        if self.breathing or self.drift or self.lost_readouts:
            clean *= torch.from_numpy(faults.signal_factors(self._height(index)))
        rng = np.random.default_rng([self.seed, 2, index])
        return (clean + complex_noise(clean.shape, self.noise, rng)).numpy()

    def receiver(self, samples: np.ndarray) -> Callable[..., np.ndarray]:
        """Gives `(n, coil, kx)` k-space for `(n,)` indices of samples, and perhaps a single coil.

        Args:
            samples: `(slice, coil, n)`, the `samples` of all slices. It may be mapped from a file.
        """

        def transformed(index: np.ndarray, coil: int | None) -> np.ndarray:
            chosen = samples if coil is None else samples[:, coil : coil + 1]
            return along_readout(np.ascontiguousarray(chosen[..., index].T))

        centre = transformed(self.faults.central, None)
        peak = float(max(np.abs(part).max(initial=0) for part in (centre.real, centre.imag)))

        def lines(index: np.ndarray, coil: int | None = None) -> np.ndarray:
            kspace = transformed(index, coil)
            self.faults.receive(kspace, index, peak, coil)
            return kspace

        return lines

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
