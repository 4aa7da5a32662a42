"""Which of an unrolled model's stages run on a slice."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from admm_t2star.operators.coarse import blur_coarse, coarsen
from admm_t2star.operators.elementwise import magnitude
from admm_t2star.operators.gaps import line_share
from admm_t2star.solvers.control.features import missing_share
from admm_t2star.solvers.iteration import Stage, State

# The last two stages have learned to finish, so they run once, after any others.
CLOSING_STAGES = 2


@dataclass(frozen=True)
class StageOutput:
    """Where an unrolled model stands after a stage.

    Attributes:
        state: The ADMM variables.
        stage: The inputs of that stage.
        earlier: The echoes of up to three stages before it, the oldest first.
    """

    state: State
    stage: Stage
    earlier: tuple[Tensor, ...] = ()


@dataclass
class StageSchedule:
    """Runs each stage once."""

    def goes_on(self, iteration: int, opening: int, output: StageOutput) -> Tensor | bool:
        """Whether each slice takes another stage before the closing ones.

        Args:
            iteration: How many stages have run.
            opening: How many stages the model has before its closing ones.
            output: The output of the stage that ran last.
        """
        return iteration < opening

    def index(self, iteration: int, opening: int) -> int:
        """The stage to run next. Beyond the opening ones, the last two of those take turns."""
        return iteration if iteration < opening else opening - 2 + (iteration - opening) % 2


@dataclass
class AdaptiveStageSchedule(StageSchedule):
    """Skips stages on an easy slice, and repeats some on a hard one, two at a time.

    A slice goes on while the last two stages changed its smooth magnitudes by enough, relative to
    the prior's error. That error alone levels off too soon, as it hardly sees the gaps of k-space.
    A model of fewer than `least` + 4 stages, or with no `State.prior_error`, runs each once.

    Args:
        extra: Fixes how many stages are repeated, or below zero skipped; None lets the scan decide.
        least: This many of the first stages always run.
        most_extra: No more stages than this are repeated.
        to_go_on: The change that is worth two more of the trained stages.
        to_repeat: The change that is worth repeating two.
        to_repeat_again: A slice that has proved hard goes on until the change is this small.
        blur: The change is blurred over this many voxels, since each stage's wavelet alters detail.
        slack: Added to the prior's error, which can be so small that any change would look large.
        line_gain: Whole lines leave gaps that fill slowly but steadily, so under such a mask a
            change counts for this many times more.
    """

    extra: int | None = None
    least: int = 4
    most_extra: int = 22
    to_go_on: float = 0.03
    to_repeat: float = 0.033
    to_repeat_again: float = 0.0065
    blur: float = 8.0
    slack: float = 0.02
    line_gain: float = 0.0
    without_prior_error: ClassVar = "the number of stages does not adapt"

    def goes_on(self, iteration: int, opening: int, output: StageOutput) -> Tensor | bool:
        beyond, error = iteration - opening, output.state.prior_error
        if opening < self.least + 2:
            return beyond < 0
        if self.extra is not None or error is None:
            return beyond < (self.extra or 0)
        if iteration < self.least or beyond % 2:
            return True
        enough = self.to_go_on if beyond < 0 else self.to_repeat_again if beyond else self.to_repeat
        return beyond < self.most_extra and self._progress(output, error) > enough

    @torch.no_grad()
    def _progress(self, output: StageOutput, error: Tensor) -> Tensor:
        """How much the last two stages changed the smooth magnitudes, over the prior's error."""
        change = magnitude(output.state.echoes) - magnitude(output.earlier[-2])
        smooth = blur_coarse(coarsen(change), self.blur).reshape(len(error), -1)
        # Further stages only fill the gaps of k-space, so they gain less where there are few.
        gaps = missing_share(output.stage.features[: len(error)]).clamp(max=1).sqrt()
        encoding = output.stage.problem.encoding
        gaps = gaps * (1 + self.line_gain * line_share(encoding) ** 2)
        solved = change[0, 0].numel() / encoding.covered[0].numel()  # nothing changes around a box
        return gaps * (solved * smooth.square().mean(1)).sqrt() / (error + self.slack)
