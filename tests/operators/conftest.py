import pytest

from admm_t2star.operators import compiled
from admm_t2star.operators.instruction_set import WIDTHS


@pytest.fixture(params=WIDTHS, ids=lambda lanes: f"{lanes} lanes" if lanes else "torch")
def every_kernel(request, monkeypatch):
    """Runs a test on each instruction set of this processor, and on torch alone."""
    monkeypatch.setattr(compiled, "lanes", request.param)
