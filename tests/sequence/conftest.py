import re

import pytest

from admm_t2star import InputError, design


@pytest.fixture(scope="session")
def shortest():
    """The times that the refusal of a protocol offers instead, as options of `design`."""

    def offered(**options):
        with pytest.raises(InputError, match="shortest that can") as refusal:
            design(**options)
        found = {}
        if times := re.search(r"--te ([\d.,]+)ms", str(refusal.value)):
            found["echo_times"] = [float(time) / 1e3 for time in times[1].split(",")]
        if time := re.search(r"--tr ([\d.]+)ms", str(refusal.value)):
            found["repetition_time"] = float(time[1]) / 1e3
        return found

    return offered
