import pytest

from admm_t2star.operators import compiled


@pytest.fixture(params=compiled.WIDTHS, ids=lambda lanes: f"{lanes} lanes" if lanes else "torch")
def every_kernel(request, monkeypatch):
    """Runs a test on each instruction set of this processor, and on torch alone."""
    monkeypatch.setattr(compiled, "lanes", request.param)
