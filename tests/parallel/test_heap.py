import platform
import subprocess
import sys

import pytest

from tests.support import ROOT

COUNTING_FAULTS = """
import resource
from admm_t2star.parallel import heap

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 2**26
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

heap.keep_large_arrays_too()
faults()
print(faults())
heap.return_freed_memory()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_a_large_array_reuses_the_pages_of_the_last_until_they_are_returned():
    printed = subprocess.check_output([sys.executable, "-c", COUNTING_FAULTS], cwd=ROOT)
    kept, returned = map(int, printed.split())
    assert kept < 8 < returned
