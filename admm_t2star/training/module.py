"""The LightningModule that fits an unrolled model."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.precision import DoublePrecision, HalfPrecision
from torch import Tensor, nn
from torch.optim import Optimizer

from admm_t2star.errors import InputError
from admm_t2star.evaluation import scores
from admm_t2star.io.output.model_config import build_model, describe_model
from admm_t2star.kernels.modes import without_autocast
from admm_t2star.solvers.control.stages import AdaptiveStageSchedule
from admm_t2star.solvers.gradients import GradientOptions
from admm_t2star.solvers.problem import Problem, Solution
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.training.example import AnyExample, Example
from admm_t2star.training.losses import MapLoss, interval_loss
from admm_t2star.training.optimisers import MuonAdam, warmup_and_decay
from admm_t2star.training.records import CHECKPOINT_VERSION, VERSION_KEY

# An adaptive model skips or repeats stages as a scan needs, so it trains on runs of each length.
EXTRA_STAGES = (0, -2, 2, -4, 0, -2, 6, -4, 0, 2, -2)
# Up to this many voxels, a gradient through all stages is quick.
_SMALL = 128**2
# Voxels times stages. Below this, recomputing the stages would cost time and save little memory.
_MOST_IN_GRAPH = 4 * 260**2
_MAP_SCORES = ("error", "nrmse", "ssim")


def _in_double(data: Any) -> Any:
    return data.to(torch.float64)


class ADMMLightningModule(lightning.LightningModule):
    """Fits an `UnrolledADMM` under any Lightning `Trainer`, on batches that `collate` made.

    It logs `train_loss`, `val_loss`, any further value of the loss, and the five weights. With a
    reference it also logs the `_error`, `_nrmse` and `_ssim` of R2*, in validation and in
    `Trainer.test`. `Trainer.predict` gives a `Solution` for each batch.

    Gradients are clipped to a norm of 1 unless the `Trainer` says otherwise, and a step whose
    gradient is not finite is left out. The uncertainty has a loss of its own, apart from `loss`.

    Args:
        model: The model, or its config as a checkpoint holds it.
        loss: Called as `loss(solution, batch)`; by default `MapLoss()`. It returns a number to
            minimise, or a dict with that as `loss` and other values to log.
        optimizer: Called with the named parameters, such as `partial(torch.optim.Adam, lr=1e-3)`.
        scheduler: Called as `scheduler(optimizer, steps)`, and stepped at each step; or None.
        sampler: A module that undersamples each problem and learns with the model, such as a
            `LearnedMask`.
        exact_gradients: False takes the shortcuts of `GradientOptions`, which train far better.
        checkpointing: Whether large slices recompute their stages in the backward pass.
        tuned_stages: If above zero, slices larger than 128 × 128 differentiate only this many last
            stages. That is much quicker, and enough to tune weights that are already trained.
        extra_stages: How many stages an adaptive model repeats, or skips, in each step in turn.
        trusted: Classes of your own that a checkpoint may import, as in `load_model`.
    """

    def __init__(
        self,
        model: UnrolledADMM | Mapping[str, Any],
        loss: Callable[[Solution, Any], Tensor | dict[str, Tensor]] | None = None,
        optimizer: Callable[[Iterable[tuple[str, Tensor]]], Optimizer] = MuonAdam,
        scheduler: Callable[[Optimizer, float], Any] | None = warmup_and_decay,
        sampler: nn.Module | None = None,
        *,
        exact_gradients: bool = False,
        checkpointing: bool = True,
        tuned_stages: int = 0,
        extra_stages: Sequence[int] = EXTRA_STAGES,
        trusted: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.model = build_model(model, trusted) if isinstance(model, Mapping) else model
        self.loss, self.sampler = loss or MapLoss(), sampler
        self._optimizer, self._scheduler = optimizer, scheduler
        self._gradients = GradientOptions(exact_gradients, checkpointing=checkpointing)
        self._tuned_stages, self._extra_stages = tuned_stages, extra_stages
        self._scores: list[dict[str, Tensor]] = []
        settings = {"exact_gradients": exact_gradients, "checkpointing": checkpointing}
        settings |= {"tuned_stages": tuned_stages, "extra_stages": list(extra_stages)}  # type: ignore[dict-item]
        with suppress(InputError):  # a subclass of the model has to be given again, like a loss
            settings["model"] = describe_model(self.model)  # type: ignore[assignment]
        self.save_hyperparameters(settings, logger=False)

    def forward(self, problem: Problem) -> Solution:
        """The model's solution, after the `sampler` if there is one."""
        return self.model(problem if self.sampler is None else self.sampler(problem))

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision_plugin
        if isinstance(precision, HalfPrecision):
            raise InputError(
                f"precision={precision.precision} is too coarse for the solver, whose complex "
                "numbers need single precision; give 32-true or 64-true"
            )
        if isinstance(precision, DoublePrecision):  # its own fails on frozen dataclasses
            precision.convert_input = _in_double  # type: ignore[method-assign]

    def configure_optimizers(self) -> Any:
        learning = [pair for pair in self.named_parameters() if pair[1].requires_grad]
        optimizer = self._optimizer(learning)
        if self._scheduler is None:
            return optimizer
        limit = self.trainer.max_steps
        steps = limit if limit > 0 else self.trainer.estimated_stepping_batches
        scheduler = self._scheduler(optimizer, steps)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_fit_start(self) -> None:
        self.train()  # `load_model` gives a model in evaluation mode

    def training_step(self, batch: AnyExample, index: int) -> Tensor:
        with self._as_in_training(batch.problem):
            solution = self(batch.problem)
        values = self._values(solution, batch)
        self.log("train_loss", values["loss"], prog_bar=True, batch_size=len(solution.r2star))
        return values.get("objective", values["loss"]) + interval_loss(solution, batch)

    def on_train_batch_end(self, outputs: Any, batch: AnyExample, index: int) -> None:
        self.log_dict(self._progress())

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val or torch.inf
        groups: dict[bool, list[Tensor]] = {False: [], True: []}
        for name, parameter in self.named_parameters():
            # The uncertainty has a loss of its own, and so a bound of its own too.
            groups["uncertainty." in name].append(parameter)
        for group in filter(None, groups.values()):
            if gradient_clip_algorithm == "value":
                nn.utils.clip_grad_value_(group, limit)
            norm = torch.inf if gradient_clip_algorithm == "value" else limit
            if not nn.utils.clip_grad_norm_(group, norm).isfinite():
                self.zero_grad()

    def validation_step(self, batch: AnyExample, index: int) -> dict[str, Solution]:
        solution = self(batch.problem)
        self._scores.append(values := self._values(solution, batch))
        self._log_map_scores("val", solution, batch, without=values)
        return {"solution": solution}

    def on_validation_epoch_end(self) -> None:
        self._log_means("val")
        self.log_dict(self._progress(), sync_dist=True)

    def test_step(self, batch: AnyExample, index: int) -> dict[str, Solution]:
        solution = self(batch.problem)
        values = self._values(solution, batch)
        self._scores.append({name: x for name, x in values.items() if name not in _MAP_SCORES})
        self._log_map_scores("test", solution, batch)
        return {"solution": solution}

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def predict_step(self, batch: AnyExample | Problem, *_: int) -> Solution:
        return self(getattr(batch, "problem", batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY] = {"version": CHECKPOINT_VERSION}

    def _progress(self) -> dict[str, float]:
        """The five weights, and the number of steps taken, under which loggers file the row."""
        return {"step": float(self.global_step), **asdict(self.model.weights)}

    def _values(self, solution: Solution, batch: AnyExample) -> dict[str, Tensor]:
        with without_autocast(solution.r2star):
            values = self.loss(solution, batch)
        return values if isinstance(values, dict) else {"loss": values}

    def _log_means(self, prefix: str) -> None:
        """Logs the loss's values over an epoch, averaged as the loss says."""
        batches, self._scores = self._scores, []
        mean = getattr(self.loss, "mean", torch.mean)
        # All processes must gather the values in the same order.
        for name in sorted(batches[0].keys() - {"objective"}) if batches else ():
            own = mean(torch.stack([values[name] for values in batches]))
            overall = mean(torch.as_tensor(self.all_gather(own)))
            self.log(f"{prefix}_{name}", overall, prog_bar=True, sync_dist=True)

    def _log_map_scores(
        self, prefix: str, solution: Solution, batch: AnyExample, without: Collection[str] = ()
    ) -> None:
        """Logs the scores of `evaluate` for each slice. Lightning takes their plain mean."""
        if not isinstance(batch, Example):
            return
        maps = (x.numpy(force=True) for x in (solution.r2star.relu(), batch.r2star, batch.tissue))
        for found, wanted, tissue in zip(*maps, strict=True):
            pair = found[tissue], wanted[tissue]
            ssim = scores.ssim(found[None], wanted[None], tissue[None])
            values = scores.relative_error(*pair), scores.nrmse(*pair), ssim
            for name, value in zip(_MAP_SCORES, values, strict=True):
                if name not in without:
                    self.log(f"{prefix}_{name}", value, batch_size=1, sync_dist=True)

    @contextmanager
    def _as_in_training(self, problem: Problem) -> Iterator[None]:
        """Gives the model this step's number of stages and options for the gradient."""
        model, slices = self.model, problem.slices()
        own, schedule = model.gradients, model.stage_schedule
        voxels = slices[0].encoding.maps[0, 0].numel()
        tuned = self._tuned_stages if voxels > _SMALL else 0
        in_graph = min(tuned or len(model.stages), len(model.stages))
        model.gradients = replace(
            self._gradients,
            constant_stages=len(model.stages) - in_graph,
            checkpointing=self._gradients.checkpointing
            and len(slices) * voxels * in_graph > _MOST_IN_GRAPH,
        )
        # An uncertainty that learns alone should see the stages that a reconstruction takes.
        learning = (name for name, value in model.named_parameters() if value.requires_grad)
        varied = self._extra_stages and not all(name.startswith("uncertainty") for name in learning)
        if isinstance(schedule, AdaptiveStageSchedule) and varied:
            extra = self._extra_stages[self.global_step % len(self._extra_stages)]
            model.stage_schedule = replace(schedule, extra=0 if tuned else extra)
        try:
            yield
        finally:
            model.gradients, model.stage_schedule = own, schedule
