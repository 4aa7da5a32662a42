from dataclasses import replace

import pytest

from admm_t2star import ADMMLightningModule
from admm_t2star.training import api


@pytest.fixture
def full_scan(small_slice, save_scan):
    return save_scan(replace(small_slice, rate=1), "full=2024_01, é.npz")


class Steps(list):
    interrupt_at = learning_rate = None


@pytest.fixture
def steps_taken(monkeypatch):
    """Lists the training steps in this process. It presses Ctrl-C at step `interrupt_at`."""
    taken, step = Steps(), ADMMLightningModule.training_step

    def counted(module, batch, index):
        if module.global_step == taken.interrupt_at:
            raise KeyboardInterrupt
        taken.append(module.global_step)
        taken.learning_rate = module.trainer.optimizers[0].param_groups[0]["lr"]
        return step(module, batch, index)

    monkeypatch.setattr(ADMMLightningModule, "training_step", counted)
    return taken


@pytest.fixture
def without_plot(monkeypatch):
    """Drawing training.png takes longer than a run of two steps. test_training.py draws it."""
    monkeypatch.setattr(api, "training_curves", lambda *_: None)
    monkeypatch.setattr(api, "png", lambda _: b"")
