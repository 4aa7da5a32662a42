"""Which stages a steered model runs: an easy scan skips some, and a hard one repeats some."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor

from admm_t2star.solvers.coarse import blur_coarse, coarsen
from admm_t2star.solvers.elementwise import magnitude

# The first stages always run, and so do the last, which have learned to finish.
_OPENING, _CLOSING, _MOST_EXTRA = 4, 2, 22
# Two more stages are worth their time if the last two changed the echoes' smooth magnitudes by
# this share of the misfit. A scan that has proved hard goes on until far less changes.
_TO_GO_ON, _TO_REPEAT, _TO_REPEAT_AGAIN = 0.03, 0.033, 0.0065
# Over this many voxels, what each stage's own wavelet changes averages out.
_BLUR = 8.0
# Added to the misfit, which can be so small that any change would look large.
_SLACK = 0.02


class Route:
    """Yields the index of each stage to run, and its turn; `observe` is told what each has made.

    Args:
        stages: How many the model has. With fewer than 8, each runs once.
        extra: How many to repeat, or below zero to skip; None lets the scan decide.
        gaps: How much of k-space is missing, beside a typical scan. Further stages only fill it.
    """

    def __init__(self, stages: int, extra: int | None, gaps: float = 1.0) -> None:
        self._gaps = min(gaps, 1.0) ** 0.5
        self._body = stages - _CLOSING
        self._extra = extra if self._body >= _OPENING + 2 else 0
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=3)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        turn = 0
        while self._goes_on(turn):
            beyond = turn - self._body
            yield (turn if beyond < 0 else self._body - 2 + beyond % 2), turn
            turn += 1
        # The last stages keep their own turn, and so the wavelets that they know best.
        yield from ((self._body + n, min(turn, self._body) + n) for n in range(_CLOSING))

    def observe(self, echoes: Tensor, misfit: Tensor | None) -> None:
        if misfit is not None and self._extra is None:
            self._recent.append((blur_coarse(coarsen(magnitude(echoes)), _BLUR), misfit))

    def _goes_on(self, turn: int) -> bool:
        beyond = turn - self._body
        if not self._recent:
            return beyond < (self._extra or 0)
        if turn < _OPENING or beyond % 2:
            return True
        least = _TO_GO_ON if beyond < 0 else _TO_REPEAT_AGAIN if beyond else _TO_REPEAT
        return beyond < _MOST_EXTRA and self._progress() > least

    def _progress(self) -> float:
        """The misfit alone levels off too soon: it hardly sees errors in the gaps of k-space."""
        (before, _), _, (now, misfit) = self._recent
        change = (now - before).detach().square().mean().sqrt()
        return self._gaps * float(change / (misfit.detach().mean() + _SLACK))
