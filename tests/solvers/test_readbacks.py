"""Each value that Python reads from a GPU stalls it. Counting them needs no GPU."""

from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode

from admm_t2star import Simulation, collate, load_model, prepare
from admm_t2star.kernels import compiled

READS = {"item", "tolist", "numpy", "cpu", "nonzero", "unique", "bincount", "equal"}
READS |= {"__bool__", "__float__", "__int__", "__index__", "linalg_inv", "linalg_cholesky"}


class Reads(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, arguments=(), named=None):
        name = getattr(function, "__name__", "")
        index = arguments[1] if name == "__getitem__" else ()
        parts = index if isinstance(index, tuple) else [index]
        if name in READS or any(getattr(part, "dtype", None) == torch.bool for part in parts):
            self.counts[name] += 1
        return function(*arguments, **named or {})


@torch.no_grad()
@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.slow
def test_a_stage_reads_a_few_values_however_many_slices_it_solves(monkeypatch, slices):
    monkeypatch.setattr(compiled, "lanes", 0)
    scan = Simulation(shape=(48, 44), coils=3, rate=0.3, calibration=16)
    batch, model = collate([prepare(scan.kspace(), scan.echo_times)] * slices), load_model()
    model(batch)  # fills the caches of constants
    with Reads() as reads:
        stages = len(model(batch).history["change"]) + 1
    assert stages <= reads.counts.total() <= 9 * stages, reads.counts
