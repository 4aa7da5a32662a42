"""When everything in a TR happens, and the refusal of times that cannot be met.

A TR is the excitation, then a move through k-space and a readout for each echo, then a last move
that rewinds the phase encoding and spoils. All TRs share this timing; only the moves' areas differ.
"""

import math
from dataclasses import dataclass

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.sequence.gradients import GAMMA, GradientLimits, Lobe
from admm_t2star.sequence.prescription import Interpreter, Prescription

# In seconds, and as long as scanners commonly need, or longer.
RF_DEAD_TIME, RF_RINGDOWN, ADC_DEAD_TIME = 100e-6, 60e-6, 40e-6
SLAB_TIME_BANDWIDTH = 8
NOISE_READOUTS = 32

_SHORTEST_DWELL = 1e-6
# Rounds to the nearest step of the receiver's delay. It is over half, since exact ties are common.
_ROUNDING = 0.51
_SLAB_PULSE, _HARD_PULSE, _MOST_B1_HZ = 2e-3, 0.2e-3, 12e-6 * GAMMA
# As a share of the field of view, so that most of the slab's soft edge does not fold over.
_SLAB_THICKNESS = 0.9
_SPOILING_CYCLES_PER_VOXEL = 1.5
_SETTLING_SECONDS = 3


@dataclass(frozen=True)
class Excitation:
    """A pulse of `pulse` ticks that starts at `start`, on a slab gradient of `amplitude` or 0."""

    start: int
    pulse: int
    amplitude: float
    ramp: int
    interpreter: Interpreter

    @property
    def lobe(self) -> Lobe:
        return Lobe(self.ramp, self.pulse, self.interpreter.tick)

    @property
    def centre(self) -> float:
        """Seconds from the start of the TR."""
        return (self.start + self.pulse / 2) * self.interpreter.tick

    @property
    def ticks(self) -> int:
        return self.start + self.pulse + max(self.ramp, self.interpreter.ticks(RF_RINGDOWN))


@dataclass(frozen=True)
class Readout:
    points: int
    dwell: float
    amplitude: float
    lobe: Lobe

    @property
    def bandwidth(self) -> float:
        """Hz per pixel."""
        return 1 / (self.points * self.dwell)

    def to_centre(self, sign: int) -> float:
        """Seconds from opening the receiver to kx = 0.

        That is at a sample, and a reversed readout takes the very same positions backwards.
        """
        index = self.points // 2
        return ((index if sign > 0 else self.points - 1 - index) + 0.5) * self.dwell


@dataclass(frozen=True)
class Echo:
    """A readout's start in ticks, its direction, and its receiver's delay in seconds."""

    start: int
    sign: int
    delay: float


@dataclass(frozen=True)
class Timing:
    """All TRs of a scan.

    Attributes:
        excitation, readout, echoes: The same in every TR.
        gaps: Ticks before each readout, and after the last.
        lobes: The timing of the move at the start of each gap.
        areas: `(TR, gap, 3)`: each move along x, y and z, in 1/m.
        ticks: The length of a TR.
        dummies: TRs before the first that acquires.
    """

    excitation: Excitation
    readout: Readout
    echoes: list[Echo]
    gaps: list[int]
    lobes: list[Lobe]
    areas: np.ndarray
    ticks: int
    dummies: int

    @property
    def tick(self) -> float:
        """Seconds."""
        return self.excitation.interpreter.tick

    @property
    def repetition_time(self) -> float:
        return round(self.ticks * self.tick, 9)

    def duration(self, trains: int) -> float:
        """Seconds of a whole scan in which `trains` TRs acquire."""
        noise = NOISE_READOUTS * self.readout.lobe.ticks
        return (noise + (self.dummies + trains) * self.ticks) * self.tick


def plan_timing(scan: Prescription, order: np.ndarray) -> Timing:
    """The timing that plays the lines and partitions `(TR, echo, 2)` of `order`."""
    tick, rounding = scan.scanner.tick, _ROUNDING * scan.scanner.fine_tick
    limits = GradientLimits(scan.max_gradient, scan.max_slew, tick)
    excitation, readout = _excitation(scan, limits), _readout(scan, limits)
    bipolar = scan.readout == "bipolar"
    signs = [-1 if bipolar and echo % 2 else 1 for echo in range(len(scan.echo_times))]

    def areas_for(delays: list[float]) -> np.ndarray:
        return _areas(scan, order, excitation, readout, signs, delays)

    # The receiver's delay varies by up to a tick. The moves allow for the worst case, so that the
    # shortest times that a refusal suggests do not depend on the request, and are then accepted.
    bounds = np.abs(areas_for([readout.lobe.ramp * tick] * len(signs)))
    bounds[..., 0] += readout.amplitude * tick
    largest = np.linalg.norm(bounds, axis=-1).max(0)
    needs = [limits.shortest(area) for area in largest]

    echoes, times, gaps, end = [], [], [], excitation.ticks
    for time, sign, need in zip(scan.echo_times, signs, needs, strict=False):
        lead = readout.to_centre(sign) - excitation.centre
        if _place(time - lead, sign, readout, scan.scanner).start < end + need:
            time = tick * (end + need + readout.lobe.ramp + math.ceil((lead - rounding) / tick))
        echoes.append(_place(time - lead, sign, readout, scan.scanner))
        times.append(time)
        gaps.append(echoes[-1].start - end)
        end = echoes[-1].start + readout.lobe.ticks
    shortest = end + needs[-1]
    ticks = shortest if scan.repetition_time is None else round(scan.repetition_time / tick)
    _refuse_unmet_times(scan, times, ticks, shortest)

    gaps.append(ticks - end)
    lobes = [limits.gentlest(area, gap) for area, gap in zip(largest, gaps, strict=True)]
    areas = areas_for([echo.delay for echo in echoes])
    settling = math.ceil(_SETTLING_SECONDS / (ticks * tick))
    dummies = settling if scan.dummies is None else scan.dummies
    return Timing(excitation, readout, echoes, gaps, lobes, areas, ticks, dummies)


def _excitation(scan: Prescription, limits: GradientLimits) -> Excitation:
    scanner = scan.scanner
    tick, dead_time = scanner.tick, scanner.ticks(RF_DEAD_TIME)

    def even_ticks(*seconds: float) -> int:
        return 2 * math.ceil(round(max(seconds) / (2 * tick), 6))

    hardest = scan.flip_angle / 360 / _MOST_B1_HZ
    if scan.excitation == "non-selective":
        return Excitation(dead_time, even_ticks(_HARD_PULSE, hardest), 0, 0, scanner)
    area = SLAB_TIME_BANDWIDTH / (_SLAB_THICKNESS * scan.field_of_view[2])
    pulse = even_ticks(_SLAB_PULSE, SLAB_TIME_BANDWIDTH * hardest, area / limits.amplitude)
    amplitude = area / (pulse * tick)
    ramp = max(limits.ramp(amplitude), dead_time)
    return Excitation(ramp, pulse, amplitude, ramp, scanner)


def _readout(scan: Prescription, limits: GradientLimits) -> Readout:
    points, extent = scan.size[0] * scan.oversampling, 1e3 / scan.voxel_size[0]
    tick, raster = scan.scanner.tick, scan.scanner.adc_raster
    steps = round(1 / (scan.bandwidth * points * raster))
    shortest = max(extent / (points * limits.amplitude), _SHORTEST_DWELL)
    if steps < (fewest := math.ceil(round(shortest / raster, 6))):
        highest = math.floor(1 / (points * fewest * raster))
        cause = "--max-gradient allows" if shortest > _SHORTEST_DWELL else "a receiver samples"
        raise InputError(
            f"a readout of {scan.bandwidth:g} Hz per pixel is faster than {cause}; "
            f"the highest that can be met is --bandwidth {highest}"
        )
    seconds = points * steps * raster
    ramp = max(limits.ramp(extent / seconds), scan.scanner.ticks(ADC_DEAD_TIME) + 1)
    lobe = Lobe(ramp, math.ceil(seconds / tick) + 1, tick)
    return Readout(points, steps * raster, extent / seconds, lobe)


def _place(opening: float, sign: int, readout: Readout, scanner: Interpreter) -> Echo:
    """The echo whose receiver opens at `opening` seconds, within the lobe's first flat tick."""
    tick, fine = scanner.tick, scanner.fine_tick
    whole, rest = divmod(math.floor(opening / fine + _ROUNDING), round(tick / fine))
    return Echo(whole - readout.lobe.ramp, sign, readout.lobe.ramp * tick + rest * fine)


def _areas(
    scan: Prescription,
    order: np.ndarray,
    excitation: Excitation,
    readout: Readout,
    signs: list[int],
    delays: list[float],
) -> np.ndarray:
    """Each move leads from where the last event left k-space to where the next must start."""
    starts, ends = np.zeros((2, len(order), len(signs) + 1, 3))
    encoding = (order - np.array(scan.plane) // 2) / scan.field_of_view[1:]
    starts[:, 1:, 1:] = ends[:, :-1, 1:] = encoding
    starts[:, 0, 2] = excitation.amplitude * excitation.lobe.width / 2
    for echo, (sign, delay) in enumerate(zip(signs, delays, strict=True)):
        before = delay + readout.to_centre(sign) - readout.lobe.ramp * readout.lobe.tick / 2
        ends[:, echo, 0] = -sign * readout.amplitude * before
        starts[:, echo + 1, 0] = sign * readout.amplitude * (readout.lobe.width - before)
    ends[:, -1, 0] = signs[-1] * _SPOILING_CYCLES_PER_VOXEL * 1e3 / scan.voxel_size[0]
    return ends - starts


def _refuse_unmet_times(scan: Prescription, times: list[float], ticks: int, shortest: int) -> None:
    def milliseconds(*seconds: float) -> str:
        return ",".join(f"{1e3 * value:.10g}" for value in seconds) + "ms"

    tick = scan.scanner.tick
    repetition = f"--tr {milliseconds(shortest * tick)}"
    otherwise = "a higher --bandwidth, --max-gradient or --max-slew may allow less"
    late = [asked for asked, met in zip(scan.echo_times, times, strict=True) if asked != met]
    if late:
        raise InputError(
            f"an echo at {milliseconds(late[0])} cannot be met; the shortest that can is "
            f"--te {milliseconds(*times)}{f' {repetition}' if ticks < shortest else ''} "
            f"({otherwise})"
        )
    if ticks < shortest:
        raise InputError(
            f"a TR of {milliseconds(ticks * tick)} cannot be met; the shortest that can is "
            f"{repetition} ({otherwise})"
        )
