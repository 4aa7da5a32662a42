"""Round numbers for axes and colour bars."""

import math

import numpy as np

_MANTISSAS = (1, 2, 2.5, 5, 10)
_SLACK = 1e-6  # round-off must not add a step


def ticks(low: float, high: float, steps: int = 5, whole: bool = False) -> np.ndarray:
    """Multiples of a round step that enclose `low` to `high` in about `steps` steps at most."""
    if not high - low > _SLACK * max(abs(low), abs(high)):
        high = low + (abs(low) or 1)
    rough = (high - low) / steps
    decade = 10.0 ** math.floor(math.log10(rough))
    sizes = (size for size in _MANTISSAS if not whole or size * decade % 1 == 0)
    step = next((size * decade for size in sizes if size * decade >= rough * (1 - _SLACK)), 1)
    return step * np.arange(math.floor(low / step + _SLACK), math.ceil(high / step - _SLACK) + 1)


def logarithmic_ticks(low: float, high: float) -> np.ndarray:
    """Powers of ten that enclose two positive numbers; round numbers where those lie close."""
    if high < 5 * low and (close := ticks(low, high, 4))[0] > 0:
        return close
    return 10 ** ticks(math.log10(low), math.log10(high), whole=True)


def round_up(value: float) -> float:
    """The end of a scale from 0 that reaches `value`."""
    return float(ticks(0, value)[-1])


def tick_label(value: float) -> str:
    return f"{value + 0.0:g}".replace("e+0", "e").replace("e-0", "e-").replace("-", "−")
