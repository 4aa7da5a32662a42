"""Training on several subjects, and testing on others."""

import csv
import gc
import pickle
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch

from admm_t2star import (
    ADMMLightningModule,
    InputError,
    MapLoss,
    ReconstructionWarning,
    ScanDataModule,
    Simulation,
    UnrolledADMM,
)
from admm_t2star.operators.fourier import ifft2c
from admm_t2star.training.scans import _Slice
from tests.support import LIGHTNING_ADVICE

pytestmark = [LIGHTNING_ADVICE, pytest.mark.usefixtures("without_plot")]
SCAN = Simulation(shape=(24, 24), echo_times=(0.005, 0.012, 0.022), coils=2, rate=1, calibration=8)
MASKS = {"rate": 0.5, "sampling": {"calibration": 8}}


@pytest.fixture
def subjects(tmp_path):
    """Three subjects with two scans each. A subject is told by its first echo time, in ms."""
    for number in (1, 2, 3):
        (folder := tmp_path / "study" / f"sub-0{number}").mkdir(parents=True)
        for run in (1, 2):
            scan = replace(SCAN, echo_times=(number / 1e3, 0.012, 0.022), seed=run)
            np.savez(folder / f"run-{run}.npz", kspace=scan.kspace(), te=scan.echo_times)
    return sorted((tmp_path / "study").iterdir())


def whose(loader):
    return {round(1e3 * batch.problem.echo_times[0].item()) for batch in loader}


def test_subjects_are_split_whole_and_wait_on_disk(subjects):
    data = ScanDataModule(subjects[0].parent, batches=16, **MASKS)
    assert not [x for x in gc.get_objects() if type(x) is _Slice]
    assert whose(data.train_dataloader()) == {1, 3} and whose(data.val_dataloader()) == {2}
    assert whose(pickle.loads(pickle.dumps(data)).val_dataloader()) == {2}
    with pytest.raises(InputError, match="test_scans"):
        data.test_dataloader()


def test_a_subject_in_two_sets_and_a_bad_scan_are_named(subjects):
    first, second = sorted(subjects[0].iterdir())
    with pytest.warns(ReconstructionWarning, match="sub-01 of the test set"):
        ScanDataModule(first, test_scans=second, **MASKS)
    np.savez(second, kspace=replace(SCAN, rate=0.5).kspace(), te=SCAN.echo_times)
    with pytest.raises(InputError, match="run-2.npz: the scan holds 50%"):
        ScanDataModule(subjects[0], **MASKS)


def test_a_stock_trainer_tests_and_predicts_in_double_precision(subjects):
    data = ScanDataModule(
        subjects[0], val_scans=subjects[1], test_scans=subjects[2], batches=1, **MASKS
    )
    assert [whose(x) for x in (data.val_dataloader(), data.test_dataloader())] == [{2}, {3}]
    module = ADMMLightningModule(UnrolledADMM(preset="modl", stages=2))
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    quiet |= {"enable_model_summary": False, "num_sanity_val_steps": 0, "accelerator": "cpu"}
    trainer = lightning.Trainer(max_epochs=1, precision="64-true", **quiet)
    trainer.fit(module, data)
    (scores,) = trainer.test(module, data, verbose=False)
    pairs = zip(trainer.predict(module, data), data.test_dataloader(), strict=True)
    maps = [(x.r2star[batch.tissue].relu(), batch.r2star[batch.tissue]) for x, batch in pairs]
    assert maps[0][0].dtype == torch.float64 and 0 < scores["test_ssim"] < 1
    expected = np.mean([[(a / b - 1).abs().mean(), (a - b).norm() / b.norm()] for a, b in maps], 0)
    assert [scores["test_error"], scores["test_nrmse"]] == pytest.approx(expected, 1e-4)
    with pytest.raises(InputError, match="32-true or 64-true"):
        lightning.Trainer(precision="bf16-true", **quiet).test(module, data)


@pytest.mark.slow
def test_the_command_takes_the_three_sets(subjects, tmp_path, command):
    sets = [subjects[0], "--val-scans", subjects[1], "--test-scans", subjects[2]]
    brief = ["model.stages=2", "trainer.steps=1", "sampling.calibration=8", "--rate=0.5"]
    status, printed, log = command("train", *sets, *brief, "-o", tmp_path / "out")
    assert status == 0 and "2 other slice(s) of 1 subject(s)" in printed
    assert "Step 1 of 1" in log and "\r" not in log and "Epoch" not in printed + log
    (row,) = csv.DictReader((tmp_path / "out" / "test.csv").read_text().splitlines())
    assert f"ssim {float(row['test_ssim']):.2f}"[:-1] in printed


@torch.no_grad()
def test_self_supervised_validation_sees_a_fault_in_the_centre_of_kspace():
    kspace, flat = replace(SCAN, rate=0.6, coils=1).kspace(), np.ones((1, 24, 24), complex)
    data = ScanDataModule(kspace, SCAN.echo_times, maps=flat, self_supervised=True)
    (batch,) = data.val_dataloader()
    solution, fault = UnrolledADMM(stages=2)(batch.problem), torch.zeros(1, 3, 24, 24) + 0j
    fault[:, 0, 11:14, 11:14] = 1
    spoiled = replace(solution, echoes=solution.echoes + ifft2c(fault))
    before, after = (MapLoss()(x, batch)["loss"] for x in (solution, spoiled))
    assert after > 1.1 * before
