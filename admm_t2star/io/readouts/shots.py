"""Tells which excitation acquired each readout, from their order and their time stamps."""

import numpy as np

from admm_t2star.io.formats.raw_file import TICK, RawFile
from admm_t2star.io.readouts.grouping import groups

_DAY = 86_400.0
# In a train of echoes, far more readouts than this share follow one of an earlier echo.
_FEW = 0.1


def numbered_shots(
    raw: RawFile, rows: np.ndarray, echo_times: np.ndarray | None
) -> tuple[np.ndarray, float | None] | None:
    """Each row's shot, from 0 in order of time, and the typical seconds from one to the next.

    None if the order cannot be told.

    Args:
        rows: The readouts of one slice or slab, in the order of the file.
    """
    time, echo = rows["time"], rows["echo"]
    if raw.from_sequence:  # the times are those of the excitations
        starts, shots = np.unique(time, return_inverse=True)
        return shots, _interval(starts)
    if raw.exact_times:  # Siemens' clock starts again at midnight
        time = np.where(time < time.max() - _DAY / 2, time + _DAY, time)
    order = _in_time(time, echo)
    stated = raw.acquisition.get("RepetitionTimeExcitation")
    follows = _follows_an_echo(echo[order], echo_times)
    if np.ptp(echo) and follows.sum() < max(_FEW * len(rows), np.ptp(echo) + 1) < len(rows):
        if len(np.unique(time)) < len(rows) / 2:
            return None  # it may have been sorted by echo afterwards
        follows[:] = False
    elif np.ptp(time) and follows.any():
        follows &= ~_excited_anew(time[order], follows, echo_times, stated)
    first = np.r_[True, ~follows]
    shots = np.empty(len(rows), np.int64)
    shots[order] = np.cumsum(first) - 1
    measured = _interval(time[order][first])
    return shots, (measured or stated) if raw.exact_times else (stated or measured)


def _in_time(time: np.ndarray, echo: np.ndarray) -> np.ndarray:
    """The order in which the rows were acquired."""
    order = np.argsort(time, kind="stable")
    if (np.diff(time) >= 0).all():
        return order
    # The end of one train can have the stamp of the start of the next, so whole trains go first.
    each = [order[group] for group in groups(echo[order])]
    if len({len(one) for one in each}) == 1:
        trains = np.stack(each, 1).ravel()
        if (np.diff(time[trains]) >= 0).all():
            return trains
    return order


def _follows_an_echo(echo: np.ndarray, echo_times: np.ndarray | None) -> np.ndarray:
    """For each row but the first, whether its echo is later than that of the row before."""
    counts = [echo] if echo_times is None else [echo, echo_times[echo]]
    return max((np.diff(count) > 0 for count in counts), key=np.count_nonzero)


def _excited_anew(
    time: np.ndarray, follows: np.ndarray, echo_times: np.ndarray | None, stated: float | None
) -> np.ndarray:
    """For each row but the first, whether it comes too late to be an echo of the same train."""
    gaps = np.diff(time)
    if follows.all():
        return ~follows
    within, between = np.median(gaps[follows]), np.median(gaps[~follows])
    # With an excitation for each echo, the end of a train is no pause, and no train is so long.
    longest = np.inf if echo_times is None else max(echo_times.max(), 0.8 * (stated or 0))
    if within > longest and between <= within + 1.5 * TICK:
        return follows
    period = np.median(np.diff(time[np.r_[True, ~follows]]))
    return (gaps > 0.9 * period) & (gaps > within + 1.5 * TICK)


def _interval(starts: np.ndarray) -> float | None:
    """The mean step without the pauses. A median would be a whole number of ticks."""
    gaps = np.diff(starts)
    if not gaps.any():
        return None
    return float(gaps[gaps <= 1.5 * np.median(gaps) + 1.5 * TICK].mean()) or None
