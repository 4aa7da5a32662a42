import numpy as np
import pytest
import torch

from admm_t2star import Simulation
from admm_t2star.cli import run
from admm_t2star.kernels import compiled
from admm_t2star.kernels.instruction_set import WIDTHS
from admm_t2star.parallel.heap import keep_freed_memory

keep_freed_memory()  # as the command does, since it spares each solve its page faults


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def small_slice():
    return Simulation(shape=(64, 60), coils=8, rate=0.3, calibration=16, noise=0.01, seed=3)


@pytest.fixture(scope="session")
def small_volume():
    times = (0.005, 0.012, 0.022)
    return Simulation(shape=(10, 48, 44), echo_times=times, coils=6, rate=0.4, calibration=16)


@pytest.fixture
def save_scan(tmp_path):
    def save(simulation, name="scan.npz", **changes):
        arrays = {"kspace": simulation.kspace(), "te": simulation.echo_times, **changes}
        np.savez(tmp_path / name, **arrays)
        return tmp_path / name

    return save


@pytest.fixture
def command(capsys):
    """Runs the command line in this process; returns its status, output and error output."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return call


@pytest.fixture
def refusal(command):
    """Runs a command that must fail with one line, and returns that line."""

    def call(*arguments):
        status, _, errors = command(*arguments)
        assert status == 2
        assert errors.startswith("admm-t2star: error: ") and errors.count("\n") == 1, errors
        return errors

    return call


@pytest.fixture(params=WIDTHS, ids=lambda lanes: f"{lanes} lanes" if lanes else "torch")
def every_kernel(request, monkeypatch):
    """Runs a test on each instruction set of this processor, and on torch alone."""
    monkeypatch.setattr(compiled, "lanes", request.param)
