import subprocess
import sys

import pytest

from admm_t2star.kernels import compiled
from tests.support import ROOT

# OpenMP starts its threads at the first parallel region, and torch enters none for this.
KERNELS_BEFORE_TORCH = """
import os
import admm_t2star.kernels.instruction_set
import numpy as np, torch
from admm_t2star.operators.elementwise import power

torch.set_num_threads(3)
values = torch.from_numpy(np.ones(2**16, np.complex64))
before = len(os.listdir("/proc/self/task"))
power(values)
print(len(os.listdir("/proc/self/task")) - before)
"""


@pytest.mark.skipif(sys.platform != "linux" or not compiled.lanes, reason="needs GNU OpenMP")
@pytest.mark.slow
def test_kernels_that_were_loaded_before_torch_use_its_threads():
    assert int(subprocess.check_output([sys.executable, "-c", KERNELS_BEFORE_TORCH], cwd=ROOT)) == 2
