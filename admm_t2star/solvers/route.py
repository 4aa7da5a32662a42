"""Which stages a steered model runs: an easy scan skips some, and a hard one repeats some."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor

from admm_t2star.solvers.coarse import blur_coarse, coarsen
from admm_t2star.solvers.elementwise import magnitude

# The first stages always run, and so do the last, which have learned to finish.
_OPENING, _CLOSING = 4, 2
_MOST_EXTRA = 12
# Two more stages are worth their time if the last two changed the echoes' coarse magnitudes by
# this share of the misfit. A scan that has proved hard goes on until far less changes.
_TO_GO_ON, _TO_REPEAT, _TO_REPEAT_AGAIN = 0.08, 0.125, 0.04


class Route:
    """Yields the index of each stage to run; `observe` is told what each has made.

    Args:
        stages: How many the model has. With fewer than 8, each runs once.
        extra: How many to repeat, or below zero to skip; None lets the scan decide.
    """

    def __init__(self, stages: int, extra: int | None) -> None:
        self._body = stages - _CLOSING
        self._extra = extra if self._body >= _OPENING + 2 else 0
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=3)

    def __iter__(self) -> Iterator[int]:
        turn = 0
        while self._goes_on(turn):
            beyond = turn - self._body
            yield turn if beyond < 0 else self._body - 2 + beyond % 2
            turn += 1
        yield from range(self._body, self._body + _CLOSING)

    def observe(self, echoes: Tensor, misfit: Tensor | None) -> None:
        if misfit is not None:
            self._recent.append((echoes.detach(), misfit.detach()))

    def _goes_on(self, turn: int) -> bool:
        beyond = turn - self._body
        if self._extra is not None or not self._recent:
            return beyond < (self._extra or 0)
        if turn < _OPENING or beyond % 2:
            return True
        least = _TO_GO_ON if beyond < 0 else _TO_REPEAT_AGAIN if beyond else _TO_REPEAT
        return beyond < _MOST_EXTRA and self._progress() > least

    def _progress(self) -> float:
        """The misfit alone levels off too soon: it hardly sees errors in the gaps of k-space."""
        (before, _), _, (now, misfit) = self._recent
        change = blur_coarse(coarsen(magnitude(now) - magnitude(before)), 2.0)
        return float(change.square().mean().sqrt() / misfit.mean())
