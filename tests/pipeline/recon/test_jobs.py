"""A volume's maps do not depend on how its slices are shared out."""

import json
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from admm_t2star import UnrolledADMM, reconstruct, save_model
from admm_t2star.kernels import instruction_set
from admm_t2star.parallel.executors import Batches
from admm_t2star.pipeline.api import open_scan
from admm_t2star.pipeline.recon import run
from admm_t2star.pipeline.recon.method import Settings
from admm_t2star.pipeline.recon.worker import SliceJob

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")


class EnergyStep(torch.nn.Module):
    def forward(self, echoes, context):
        with torch.enable_grad():
            echoes = echoes.detach().requires_grad_()
            return echoes - torch.autograd.grad(0.05 * echoes.abs().square().sum(), echoes)[0]


@pytest.fixture(scope="module")
def scan(small_volume):
    return small_volume.kspace(), small_volume.echo_times


@pytest.fixture(scope="module")
def one_by_one(scan):
    return reconstruct(*scan, jobs=1)


@pytest.mark.slow
def test_processes_give_the_same_maps_bit_for_bit(scan, one_by_one):
    found = reconstruct(*scan, jobs=3)
    for name in ("r2star", "s0", "field_hz", "uncertainty"):
        np.testing.assert_array_equal(getattr(found, name), getattr(one_by_one, name))


@pytest.mark.slow
def test_a_prior_that_cannot_be_pickled_reaches_the_workers(scan):
    class Local(torch.nn.Module):
        def forward(self, echoes, context):
            return 0.9 * echoes

    model = UnrolledADMM(Local(), stages=2)
    alone, shared = (reconstruct(*scan, weights=model, jobs=n).s0 for n in (1, 2))
    assert alone.any() and np.array_equal(alone, shared)


@pytest.mark.slow
def test_a_prior_may_use_autograd_whether_it_is_given_or_named_in_a_file(scan, tmp_path):
    model = UnrolledADMM(EnergyStep(), stages=2)
    with pytest.warns(UserWarning, match="trusted="):
        save_model(model, path := tmp_path / "weights.safetensors")
    settings = Settings(weights=path, prior=f"{__name__}.EnergyStep")
    given, named = reconstruct(*scan, weights=model), run.run_scan(open_scan(*scan), settings).maps
    assert given.s0.any() and not given.failed_slices and np.array_equal(given.s0, named.s0)


def test_a_hook_on_a_given_model_may_use_autograd(scan):
    model = UnrolledADMM(stages=2)
    model.prior.register_forward_pre_hook(lambda _, given: (EnergyStep()(*given), given[1]))
    assert not reconstruct(*scan, weights=model).failed_slices


@pytest.mark.slow
def test_batches_as_a_gpu_takes_them_give_the_same_maps(scan, one_by_one, monkeypatch):
    sizes, solve = [], UnrolledADMM.forward
    monkeypatch.setattr(run, "open_pool", lambda *_: nullcontext(Batches(8)))
    monkeypatch.setattr(
        UnrolledADMM, "forward", lambda self, p: sizes.append(len(p.slices())) or solve(self, p)
    )
    found, tissue = reconstruct(*scan), one_by_one.tissue
    assert max(sizes) > 1
    assert np.abs(found.r2star - one_by_one.r2star)[tissue].mean() < 0.02
    assert found.provenance["Misfit"] == pytest.approx(one_by_one.provenance["Misfit"], rel=0.01)


def test_a_batch_that_fails_loses_only_its_bad_slice(monkeypatch):
    monkeypatch.setattr(SliceJob, "together", lambda _, numbers: [1 / n for n in numbers])
    found = dict(Batches(3).run(SliceJob(None, 0, False, "cpu"), enumerate([1, 0, 2, 4])))
    assert isinstance(found.pop(1), ZeroDivisionError) and found == {0: 1, 2: 0.5, 3: 0.25}


@pytest.mark.slow
def test_missing_kernels_are_named_once(save_scan, small_volume, tmp_path):
    code = "import sys; sys.modules['admm_t2star.kernels._native'] = None; "
    code += "from admm_t2star.cli import main; main()"
    line = ["recon", save_scan(small_volume), "-o", tmp_path / "maps", "--jobs", "2"]
    version, ran = (
        subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
        for words in (["--version"], line)
    )
    assert version.stdout.endswith("(kernels: none)\n")
    assert ran.returncode == 0 and ran.stderr.count("install GCC or Clang") == 1
    assert json.loads((tmp_path / "maps/scan_R2starmap.json").read_text())["Kernels"] == "none"


@pytest.mark.skipif(instruction_set.KERNELS == "none", reason="the kernels were not built")
def test_kernels_that_are_there_go_unremarked(save_scan, small_slice, tmp_path, command):
    status, _, errors = command("recon", save_scan(small_slice), "-o", tmp_path / "maps")
    sidecar = json.loads((tmp_path / "maps/scan_R2starmap.json").read_text())
    assert status == 0 and "kernels" not in errors and sidecar["Kernels"] != "none"
