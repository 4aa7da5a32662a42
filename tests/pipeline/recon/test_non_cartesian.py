import subprocess
from contextlib import nullcontext

import nibabel
import numpy as np
import pytest

from admm_t2star import UnrolledADMM, prepare, reconstruct, train
from admm_t2star.parallel.executors import Batches
from admm_t2star.pipeline.recon import run
from admm_t2star.sampling.masks import radial_trajectory
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.phantom import make_phantom
from tests.operators.test_encodings import direct_dft
from tests.support import needs_bart, relative_error

SIZE, TIMES = 40, np.array([0.004, 0.012, 0.024])
READING = {"trajectory_units": "cycles/voxel", "matrix": (SIZE, SIZE)}


def spiral(arms):
    radius = np.linspace(0, 0.5, 400)
    angles = (
        2 * np.pi * (np.arange(3 * arms).reshape(arms, 3).T[..., None] / (3 * arms) + 7 * radius)
    )
    return np.stack([radius * np.cos(angles), radius * np.sin(angles)], -1).reshape(3, -1, 2)


def acquire(points):
    phantom = make_phantom((SIZE, SIZE), 4, zoom=1)
    images = phantom.echoes(TIMES)[:, None] * coil_maps((SIZE, SIZE), 4, 0)
    return np.stack([direct_dft(*pair) for pair in zip(images, points, strict=True)]), phantom


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
@pytest.mark.parametrize(
    ("kind", "method"),
    [("radial", m) for m in ("unrolled", "joint", "decoupled", "model-based")]
    + [("spiral", "unrolled")],
)
@pytest.mark.slow
def test_every_method_reconstructs_off_the_grid(kind, method):
    points = radial_trajectory(SIZE, 3, 34) if kind == "radial" else spiral(6)
    kspace, phantom = acquire(points)
    maps = reconstruct(kspace, TIMES, trajectory=points, method=method, max_iterations=3, **READING)
    assert relative_error(maps.r2star, phantom.r2star, phantom.brain) < 0.2
    assert np.median(maps.r2star[phantom.brain] / phantom.r2star[phantom.brain]) == pytest.approx(
        1, abs=0.04
    )


@pytest.mark.parametrize("self_supervised", [False, True])
@pytest.mark.slow
def test_training_takes_radial_scans(tmp_path, self_supervised):
    points = radial_trajectory(SIZE, 3, 64)
    train(
        acquire(points)[0],
        TIMES,
        trajectory=points,
        output=tmp_path,
        rate=0.3,
        self_supervised=self_supervised,
        overrides=["trainer.steps=2", "model.stages=2"],
        quiet=True,
        **READING,
    )
    losses = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)["val_loss"]
    assert losses[-1] < losses[0]


@needs_bart
@pytest.mark.slow
def test_radial_data_from_bart_give_the_known_decay(tmp_path, command):
    for line in ("traj -r -x128 -y101 wide", "scale 0.5 wide traj", "phantom -k -s4 -t traj one"):
        subprocess.run(["bart", *line.split()], cwd=tmp_path, check=True)
    # Echoes are BART's dimension 5, the slowest here, so their files join end to end.
    one = np.fromfile(tmp_path / "one.cfl", np.complex64)
    np.outer(np.exp((-35 + 60j) * TIMES), one).astype(np.complex64).tofile(tmp_path / "scan.cfl")
    (tmp_path / "scan.hdr").write_text("# Dimensions\n1 128 101 4 1 3\n")
    options = ["--te", "4,12,24ms", "--traj", tmp_path / "traj", "--matrix", "64"]
    assert command("recon", tmp_path / "scan.cfl", "-o", tmp_path / "out", *options)[0] == 0
    r2star, s0 = (
        nibabel.load(tmp_path / f"out/scan_{name}map.nii.gz").get_fdata()
        for name in ("R2star", "S0")
    )
    inside = s0 > 0.05 * s0.max()
    assert inside.mean() > 0.25
    assert np.mean(np.abs(r2star[inside] / 35 - 1)) < 0.03


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
@pytest.mark.slow
def test_a_trajectory_that_was_just_reconstructed_can_be_trained_on(monkeypatch):
    monkeypatch.setattr(run, "open_pool", lambda *_: nullcontext(Batches(1)))  # in this thread
    points = radial_trajectory(SIZE, 3, 33)
    kspace, model = acquire(points)[0], UnrolledADMM(stages=2)
    reconstruct(kspace, TIMES, trajectory=points, **READING)
    problem = prepare(kspace, TIMES, trajectory=points, **READING)
    problem.kspace.requires_grad_()
    problem.encoding.maps.requires_grad_()
    model(problem).r2star.mean().backward()
    assert problem.encoding.maps.grad.abs().sum() > 0
