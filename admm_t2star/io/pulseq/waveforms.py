"""What one gradient or RF event of a Pulseq file plays, in seconds from the start of its block."""

from dataclasses import dataclass

import numpy as np

from admm_t2star.io.pulseq.sections import Tables

# Files before version 1.5 do not say what a pulse is for.
_LEAST_REFOCUSING_DEGREES = 135
_PREPARATIONS = ("i", "s", "p")


@dataclass(frozen=True)
class Gradient:
    """Straight lines between corners, in Hz/m, and zero outside them."""

    times: np.ndarray
    amplitudes: np.ndarray

    def at(self, times: np.ndarray | float) -> np.ndarray:
        return np.interp(times, self.times, self.amplitudes, left=0, right=0)

    def area(self, times: np.ndarray | float = np.inf) -> np.ndarray:
        """The area up to each of `times`, in cycles per metre."""
        means = (self.amplitudes[1:] + self.amplitudes[:-1]) / 2
        whole = np.concatenate([[0], np.cumsum(np.diff(self.times) * means)])
        times = np.clip(times, self.times[0], self.times[-1])
        corner = np.searchsorted(self.times, times, "right") - 1
        rest = (times - self.times[corner]) * (self.amplitudes[corner] + self.at(times)) / 2
        return whole[corner] + rest


@dataclass(frozen=True)
class Pulse:
    """An RF pulse.

    Attributes:
        start, centre, end: Seconds after the event's delay.
        turns: The flip, for an amplitude of 1 Hz.
        bands: How many separate bands of frequencies it excites.
    """

    start: float
    centre: float
    end: float
    turns: float
    bands: int


def gradients(tables: Tables) -> dict[int, Gradient]:
    """Every gradient event by its id. Id 0 stands for no gradient."""
    found = {0: Gradient(np.zeros(2), np.zeros(2))}
    for number, amplitude, rise, flat, fall, delay in _defined(tables.events["TRAP"]).tolist():
        times = np.cumsum([delay, rise, flat, fall])
        found[int(number)] = Gradient(times, np.array([0, amplitude, amplitude, 0]))
    raster = tables.raster("GradientRasterTime", 1e-5)
    for event in _defined(tables.events["GRADIENTS"]):
        values = event["amplitude"] * tables.shape(event["shape"])
        timing = event["times"] if tables.version >= 4 else 0
        if timing > 0:
            times = tables.shape(timing)
        else:  # at the middle of each raster step, or, for -1, at every half step
            inner = np.arange(1, len(values) + 1) / 2 if timing else np.arange(len(values)) + 0.5
            first, last = (
                (event["first"], event["last"]) if tables.version >= 5 else values[[0, -1]]
            )
            times, values = np.r_[0, inner, inner[-1] + 0.5], np.r_[first, values, last]
        found[int(event["id"])] = Gradient(event["delay"] + raster * times, values)
    return found


def pulse(tables: Tables, magnitude: float, phase: float, timing: float) -> Pulse:
    """The pulse whose magnitude, phase and sample times are the shapes of these ids."""
    raster = tables.raster("RadiofrequencyRasterTime", 1e-6)
    signal = tables.shape(magnitude) * np.exp(2j * np.pi * tables.shape(phase))
    times = raster * (tables.shape(timing) if timing > 0 else np.arange(len(signal)) + 0.5)
    peak = times[np.abs(signal) >= 0.99999 * np.abs(signal).max()]
    centre, turns = (peak[0] + peak[-1]) / 2, abs(np.trapezoid(signal, times))
    return Pulse(times[0], centre, times[-1], turns, _bands(times, signal))


def role(use: str, degrees: float) -> str:
    if use == "r" or (use in ("u", "o") and degrees > _LEAST_REFOCUSING_DEGREES):
        return "refocusing"
    return "preparation" if use in _PREPARATIONS else "excitation"


def _bands(times: np.ndarray, signal: np.ndarray) -> int:
    """Counts the spectrum's peaks above half its height, with almost nothing between them."""
    even = np.interp(np.linspace(times[0], times[-1], max(len(times), 64)), times, signal)
    spectrum = np.abs(np.fft.fftshift(np.fft.fft(even, 8 * len(even))))
    high, low = spectrum > spectrum.max() / 2, spectrum < spectrum.max() / 10
    return int(np.count_nonzero(np.diff(high[high | low], prepend=False) & high[high | low]))


def _defined(events: np.ndarray) -> np.ndarray:
    return events[~np.isnan(events["id"])]
