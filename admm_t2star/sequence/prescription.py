"""What the user asks of a scan, checked, and the masks that follow from it.

An `Interpreter` holds what a vendor's Pulseq interpreter asks of a sequence.
"""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Literal, get_args, get_origin

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.sampling.density import Falloff, stratified_masks
from admm_t2star.sampling.masks import Pattern, central_block, poisson_disk

_NANOSECOND, _MICROSECOND = 1e-9, 1e-6
# Sides of the fully sampled centre: the least that ESPIRiT can use, and the most that it reads.
_LEAST_CENTRE, _WHOLE_CENTRE = 8, 24
_MOST_READOUTS = 2**21

# For each numeric option: its type, its lowest and highest value, and its unit.
_RANGES = {
    "rate": (Real, 0.001, 1, "a fraction"),
    "calibration": (Integral, _LEAST_CENTRE, limits.MAX_MATRIX, "a whole number"),
    "seed": (Integral, 0, 2**32 - 1, "a whole number"),
    "repetition_time": (Real, 1e-4, 2, "seconds"),
    "flip_angle": (Real, 0.1, 90, "degrees"),
    "bandwidth": (Real, 10, 10_000, "Hz per pixel"),
    "oversampling": (Integral, 1, 4, "a whole number"),
    "max_gradient": (Real, 1, 2000, "mT/m"),
    "max_slew": (Real, 1, 20_000, "T/m/s"),
    "dummies": (Integral, 0, 10_000, "a whole number"),
    "gradient_raster": (Real, 1e-6, 1e-4, "seconds"),
    "rf_raster": (Real, 1e-7, 2e-5, "seconds"),
    "adc_raster": (Real, 1e-9, 2e-5, "seconds"),
}
_RASTERS = ("gradient_raster", "rf_raster", "adc_raster")
_LONGEST_TICK = 2e-4


@dataclass(frozen=True)
class Interpreter:
    """The program on a scanner that plays a Pulseq file.

    Attributes:
        name: As it is shown to the user.
        gradient_raster: The time step of the gradients and of the blocks' durations, in seconds.
        rf_raster: The time step of the RF pulse and of the receiver's delay, in seconds.
        adc_raster: The step of the dwell time, in seconds.
        has_segments: Whether each TR starts with a TRID label, and has the same events as every
            other TR of that label.
    """

    name: str
    gradient_raster: float
    rf_raster: float
    adc_raster: float
    has_segments: bool

    @property
    def fine_tick(self) -> float:
        """The step of the receiver's delay. A Pulseq file holds delays in whole microseconds."""
        return _common_multiple(self.rf_raster, _MICROSECOND)

    @property
    def tick(self) -> float:
        """The step of all gradients and blocks, which lies on both their raster and the RF's."""
        return _common_multiple(self.gradient_raster, self.fine_tick)

    def ticks(self, seconds: float) -> int:
        """The fewest ticks that last at least `seconds`."""
        return math.ceil(round(seconds / self.tick, 6))


INTERPRETERS = {
    "siemens": Interpreter("Siemens", 10e-6, 1e-6, 1e-7, has_segments=False),
    "ge": Interpreter("GE (pge2)", 4e-6, 2e-6, 2e-6, has_segments=True),
}


def _common_multiple(*seconds: float) -> float:
    return math.lcm(*(round(value / _NANOSECOND) for value in seconds)) / 1e9


@dataclass(frozen=True, kw_only=True)
class Prescription:
    """A 3D multi-echo gradient-echo scan.

    Attributes:
        size: Voxels along the readout, the lines and the partitions.
        voxel_size: Millimetres along the same axes.
        echo_times: Seconds, rising.
        repetition_time: Seconds; by default the shortest.
        rate: Fraction of the lines and partitions that each echo samples.
        density: "variable", or "uniform" for the paper's Poisson disk.
        pattern: "complementary", "independent" or "fixed" masks across echoes.
        calibration: Side of the block that is sampled whatever the density; by default 24, or
            less where that would take over half of the samples.
        seed: Chooses the masks.
        readout: "monopolar" or "bipolar".
        excitation: "slab", across the partitions, or "non-selective".
        flip_angle: Degrees.
        bandwidth: Hz per pixel.
        oversampling: The factor by which the readout is oversampled.
        max_gradient: mT/m, of the three axes together, so that it holds in any orientation.
        max_slew: T/m/s, also of the three axes together.
        dummies: TRs played before the first sample; by default 3 seconds of them.
        pulseq_version: "1.5", or "1.4" for older interpreters.
        interpreter: "siemens" or "ge", which sets the rasters and the labels.
        gradient_raster: The gradients' time step in seconds; by default the interpreter's.
        rf_raster: The RF pulse's time step in seconds; by default the interpreter's.
        adc_raster: The step of the dwell time in seconds; by default the interpreter's.
    """

    size: tuple[int, ...]
    voxel_size: tuple[float, ...]
    echo_times: tuple[float, ...]
    repetition_time: float | None = None
    rate: float = 0.1
    density: Literal["variable", "uniform"] = "variable"
    pattern: Pattern = "complementary"
    calibration: int | None = None
    seed: int = 0
    readout: Literal["monopolar", "bipolar"] = "monopolar"
    excitation: Literal["slab", "non-selective"] = "slab"
    flip_angle: float = 15.0
    bandwidth: float = 320.0
    oversampling: int = 2
    max_gradient: float = 24.0
    max_slew: float = 100.0
    dummies: int | None = None
    pulseq_version: Literal["1.5", "1.4"] = "1.5"
    interpreter: Literal["siemens", "ge"] = "siemens"
    gradient_raster: float | None = None
    rf_raster: float | None = None
    adc_raster: float | None = None

    def __post_init__(self) -> None:
        self._check_options()
        self._check_geometry()
        if self.scanner.tick > _LONGEST_TICK:
            raise InputError(
                f"the gradient and RF rasters meet only every {1e6 * self.scanner.tick:g} µs; give "
                "a --gradient-raster that is a multiple of --rf-raster"
            )
        if len(self.echo_times) < 2:
            raise InputError("one echo shows no decay; give two or more with --te")
        if (needed := central_block(self.plane, self.centre).sum()) > self.samples:
            rate = math.ceil(1e3 * needed / math.prod(self.plane)) / 1e3
            raise InputError(
                f"a rate of {self.rate:g} gives {self.samples} samples an echo, but the full "
                f"centre of k-space alone needs {needed}; give --rate {rate:g} or more"
            )
        if (readouts := self.samples * len(self.echo_times)) > _MOST_READOUTS:
            raise InputError(
                f"this scan has {readouts} readouts, and at most {_MOST_READOUTS} can be "
                "written; lower --size or --rate"
            )

    @property
    def scanner(self) -> Interpreter:
        """The interpreter, with any rasters that the user has set."""
        own = {name: getattr(self, name) for name in _RASTERS if getattr(self, name) is not None}
        return replace(INTERPRETERS[self.interpreter], **own)

    @property
    def plane(self) -> tuple[int, int]:
        return self.size[1], self.size[2]

    @property
    def field_of_view(self) -> np.ndarray:
        """Metres."""
        return 1e-3 * np.multiply(self.size, self.voxel_size)

    @property
    def samples(self) -> int:
        """The readouts of one echo, which is also the number of TRs that acquire."""
        return round(self.rate * math.prod(self.plane))

    @property
    def centre(self) -> int:
        if self.calibration is not None:
            return self.calibration
        return affordable_centre(self.plane, self.samples)

    def masks(self) -> np.ndarray:
        """Bool `(echo, line, partition)`."""
        echoes, rng = len(self.echo_times), np.random.default_rng(self.seed)
        if self.density == "uniform":
            return poisson_disk(
                self.plane,
                echoes,
                self.rate,
                calibration=self.centre,
                pattern=self.pattern,
                seed=rng,
            ).mask
        probabilities = Falloff().probabilities(self.plane, self.samples, self.centre)
        return stratified_masks(probabilities, echoes, self.pattern, rng)

    def _check_options(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), get_args(field.type)
            if get_origin(field.type) is Literal and value not in choices:
                raise InputError(
                    f"{_flag(field.name)} is {value!r}; use one of {', '.join(choices)}"
                )
        for name, (kind, low, high, unit) in _RANGES.items():
            # None stands for "automatic" in the options whose default it is.
            if (value := getattr(self, name)) is None and getattr(Prescription, name) is None:
                continue
            if not (isinstance(value, kind) and low <= float(value) <= high):  # type: ignore[arg-type]
                raise InputError(f"{_flag(name)} is {value}; give {unit} from {low} to {high}")

    def _check_geometry(self) -> None:
        sizes = range(_LEAST_CENTRE, limits.MAX_MATRIX + 1)
        if len(self.size) != 3 or not all(isinstance(n, int) and n in sizes for n in self.size):
            raise InputError(
                f"--size is {self.size}; give the readout, lines and partitions, each a whole "
                f"number from {sizes[0]} to {sizes[-1]}, such as 320x320x280"
            )
        if len(self.voxel_size) != 3 or not all(
            isinstance(side, Real) and side >= 0.01 for side in self.voxel_size
        ):
            raise InputError(
                f"--voxel-size is {self.voxel_size}; give three sizes in millimetres, each at "
                "least 0.01, such as 0.7,0.7,0.7"
            )
        if (widest := self.field_of_view.max()) > 1:
            raise InputError(
                f"the field of view is {widest:.3g} m, more than a scanner holds; lower --size "
                "or --voxel-size, which is in millimetres"
            )


def affordable_centre(plane: tuple[int, int], samples: int) -> int:
    """The side of the largest useful full centre that takes at most half of the samples."""
    sides = range(_LEAST_CENTRE, _WHOLE_CENTRE + 1, 2)
    return max((n for n in sides if 2 * central_block(plane, n).sum() <= samples), default=sides[0])


def _flag(name: str) -> str:
    return "--tr" if name == "repetition_time" else f"--{name.replace('_', '-')}"
