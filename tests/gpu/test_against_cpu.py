"""A GPU gives the CPU's results. `make test-gpu` runs these, and fails where there is none."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from admm_t2star import (
    ADMMLightningModule,
    MapLoss,
    SimulatedExamples,
    SpinEcho,
    UnrolledADMM,
    WaterFat,
    collate,
    reconstruct,
)
from admm_t2star.pipeline.recon.method import METHODS
from tests.body_files import kspace_of
from tests.pipeline.models import test_spin_echo as spin_echo
from tests.pipeline.recon import test_non_cartesian as non_cartesian
from tests.pipeline.recon.test_jobs import EnergyStep
from tests.support import LIGHTNING_ADVICE, disc_problem, radial_problem, small_model
from tests.water_fat.phantom import body

GPU = "cuda"
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no CUDA GPU here"),
    pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning"),
]
PROBLEMS = {"Cartesian": lambda: disc_problem()[0], "radial": radial_problem}


def assert_same_maps(*arguments, **options):
    """Rounding may tip a threshold in a few voxels, so 95% of them must agree within 1%."""
    cpu, gpu = (reconstruct(*arguments, **options, device=name) for name in ("cpu", GPU))
    assert cpu.tissue.any() and not gpu.failed_slices
    for name in ("r2star", "s0"):
        expected, found = (getattr(maps, name)[cpu.tissue] for maps in (cpu, gpu))
        assert np.quantile(abs(found - expected), 0.95) < 0.01 * np.median(expected), name


@pytest.mark.parametrize("method", METHODS)
def test_each_method(small_slice, method):
    scan = replace(small_slice, rate=1) if method == "reference" else small_slice
    assert_same_maps(scan.kspace(), scan.echo_times, method=method, max_iterations=5)


def test_a_volume_in_batches(small_volume):
    assert_same_maps(small_volume.kspace(), small_volume.echo_times)


@pytest.mark.parametrize("method", ["reference", "unrolled"])
def test_water_and_fat(method):
    scene = body(size=48, noise=0, ppm=2)
    kspace = kspace_of(scene.echoes, 1.0)
    assert_same_maps(kspace, scene.model.times, signal=WaterFat(field_strength=3.0), method=method)


@pytest.mark.parametrize("method", ["reference", "unrolled"])
def test_spin_echoes(method):
    assert_same_maps(spin_echo.kspace(), spin_echo.TIMES, signal=SpinEcho(), method=method)


def test_a_spiral():
    points = non_cartesian.spiral(6)
    kspace = non_cartesian.acquire(points)[0]
    assert_same_maps(kspace, non_cartesian.TIMES, trajectory=points, **non_cartesian.READING)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_each_encoding(kind):
    def there_and_back(problem):
        image = problem.encoding.adjoint(problem.kspace)
        return image.cpu(), problem.encoding.forward(image).cpu()

    problem = PROBLEMS[kind]()
    torch.testing.assert_close(there_and_back(problem.to(GPU)), there_and_back(problem))


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_gradients_through_each_encoding(kind):
    def gradients(device):
        moved = copy.deepcopy(model).to(device)
        solution = moved(problem.to(device))
        (solution.s0 * solution.r2star).mean().backward()
        return torch.cat([x.grad.cpu().flatten() for x in moved.parameters() if x.grad is not None])

    problem, model = PROBLEMS[kind](), small_model()
    expected = gradients("cpu")
    assert (gradients(GPU) - expected).norm() < 1e-4 * expected.norm()


@LIGHTNING_ADVICE
def test_a_training_step():
    from lightning import Trainer

    def change(accelerator):
        torch.manual_seed(0)
        module = ADMMLightningModule(copy.deepcopy(model), MapLoss(), descent, None)
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = Trainer(
            accelerator=accelerator, devices=1, max_steps=1, enable_checkpointing=False, **quiet
        )
        trainer.fit(module, DataLoader(examples, batch_size=2, collate_fn=collate))
        pairs = zip(module.model.parameters(), model.parameters(), strict=True)
        return torch.cat([(new.cpu() - old).detach().flatten() for new, old in pairs])

    model, descent = UnrolledADMM(stages=2), partial(torch.optim.SGD, lr=0.1)
    examples = list(SimulatedExamples(size=24, length=2, coils=(4,), rate=(0.3, 0.5)))
    expected = change("cpu")
    assert (change(GPU) - expected).norm() < 0.02 * expected.norm()


def test_workers_on_the_cpu_can_use_autograd_after_the_gpu_was_used(small_volume):
    torch.ones(1, device=GPU, requires_grad=True).sum().backward()
    model = UnrolledADMM(EnergyStep(), stages=2).to(GPU)
    scan = small_volume.kspace(), small_volume.echo_times
    alone, shared = (reconstruct(*scan, weights=model, jobs=n) for n in (1, 9))
    assert not shared.failed_slices
    np.testing.assert_allclose(shared.s0, alone.s0, atol=1e-3 * alone.s0.max())
