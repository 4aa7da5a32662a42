"""Echo times as people and their tools write them, and the checks that they are plausible."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from admm_t2star.data.limits import too_late
from admm_t2star.errors import InputError
from admm_t2star.io.text.echo_time_files import from_file
from admm_t2star.io.text.echo_time_lists import EXAMPLE, from_list

# The earliest last echo, in seconds. The first may be as short as it likes.
_SHORTEST = 1e-4


def parse_echo_times(text: str) -> tuple[float, ...]:
    """Read `--te`, a list with its unit or the path of a file, into seconds."""
    if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises on a long list)
        times, source = from_file(Path(text)), Path(text).name
    else:
        times, source = from_list(text, None, "--te", "name a file that exists, or give"), "--te"
    return tuple(checked_echo_times(times, source=source).tolist())


def checked_echo_times(
    times: Sequence[float] | np.ndarray, echoes: int | None = None, source: str = "--te"
) -> np.ndarray:
    """`times` in seconds as float64, unsorted. Refused if implausible, or not `echoes` many."""
    try:
        values = np.asarray(times).astype(np.float64, casting="same_kind").ravel()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the echo times of {source} are not real numbers; give seconds"
        ) from error
    if echoes is not None and len(values) != echoes:
        fix = "give one time per echo with --te, or check the order of an array's axes (--axes)"
        if echoes == 1:
            fix = "add --interleaved if consecutive readouts are the echoes, or check --axes"
        raise InputError(
            f"the data have {echoes} echo{'es' * (echoes != 1)} but {source} gives "
            f"{len(values)} echo time{'s' * (len(values) != 1)}; {fix}"
        )
    if not len(values) or not (np.isfinite(values) & (values > 0)).all():
        fault = "must be positive and finite"
    elif late := too_late(values.max(), len(values)):
        raise InputError(f"the echo times of {source} {late}")
    elif values.max() < _SHORTEST:
        fault = f"end at {values.max() * 1e6:g} µs, which looks like the wrong unit"
    elif len(np.unique(values)) < len(values):
        fault = "contain a duplicate"
    else:
        return values
    raise InputError(f"the echo times of {source} {fault}; give them with --te, {EXAMPLE}")
