"""The LightningModule under a stock `Trainer`."""

import copy
from functools import partial

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from admm_t2star import (
    ADMMLightningModule,
    InputError,
    MapLoss,
    MixedBatch,
    SimulatedExamples,
    UnrolledADMM,
    collate,
)
from tests.parts import Denoiser
from tests.support import LIGHTNING_ADVICE

pytestmark = LIGHTNING_ADVICE
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(scope="module")
def examples():
    return list(SimulatedExamples(size=24, length=4, coils=(4,), echoes=(3, 4), rate=(0.3, 0.5)))


def loader(examples):
    return DataLoader(examples, batch_size=2, collate_fn=collate)


def squared_error(solution, batch):
    return (solution.r2star[batch.tissue] / batch.r2star[batch.tissue] - 1).square().mean()


def test_a_loss_and_an_optimiser_of_ones_own_train_as_in_a_plain_loop(examples):
    model, sgd = UnrolledADMM(stages=2), partial(torch.optim.SGD, lr=0.1, momentum=0.5)
    start, expected = model.weights, copy.deepcopy(model)
    module = ADMMLightningModule(model, squared_error, sgd, None, exact_gradients=True)
    options = {"max_epochs": 1, "gradient_clip_val": 0, "enable_checkpointing": False}
    lightning.Trainer(accelerator="cpu", **options, **QUIET).fit(module, loader(examples))
    optimiser = sgd(expected.parameters())
    for batch in loader(examples):
        optimiser.zero_grad()
        squared_error(expected(batch.problem), batch).backward()
        optimiser.step()
    assert model.weights != start
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


def test_a_step_whose_gradient_is_not_finite_is_left_out(examples):
    model = UnrolledADMM(stages=2)
    start = copy.deepcopy(model.state_dict())
    module = ADMMLightningModule(model, lambda *both: torch.nan * squared_error(*both))
    trainer = lightning.Trainer(accelerator="cpu", max_steps=1, enable_checkpointing=False, **QUIET)
    trainer.fit(module, loader(examples))
    assert trainer.global_step == 1
    torch.testing.assert_close(model.state_dict(), start)


@pytest.mark.parametrize("prior", [None, Denoiser])
def test_a_checkpoint_gives_the_model_back(examples, tmp_path, prior):
    model = UnrolledADMM(prior and prior(), preset="default", stages=2)
    best = ModelCheckpoint(tmp_path, monitor="val_loss")
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=[best], **QUIET)
    trainer.fit(ADMMLightningModule(model), loader(examples[:2]), loader(examples[2:]))
    load = partial(ADMMLightningModule.load_from_checkpoint, best.best_model_path)
    if prior:
        with pytest.raises(InputError, match="if you trust"):
            load()
    again, batch = load(trusted=["tests.parts.Denoiser"]).eval(), collate(examples[2:])
    with torch.no_grad():
        torch.testing.assert_close(
            MapLoss()(again(batch.problem), batch)["loss"], best.best_model_score
        )


@torch.no_grad()
def test_the_loss_of_a_batch_is_the_geometric_mean_of_its_slices(examples):
    model, loss = UnrolledADMM(stages=2), MapLoss(lesions=1, microbleeds=1, bias=1)
    batch = collate(examples)
    assert isinstance(batch.problem, MixedBatch)
    alone = torch.stack([loss(model(each.problem), each)["loss"] for each in examples])
    torch.testing.assert_close(loss(model(batch.problem), batch)["loss"], alone.prod() ** 0.25)
