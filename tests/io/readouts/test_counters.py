import pytest

from admm_t2star.errors import InputError
from tests.io.ismrmrd_files import lines_of
from tests.io.scans import PLANE, TE, assert_close, plane, warned


@pytest.mark.parametrize("counter", ["repetition", "set"])
def test_repetitions_and_sets_are_never_merged(read, counter):
    lines = lines_of(PLANE) + lines_of(2 * PLANE, **{counter: 1})
    scan = read(lines)
    assert_close(plane(scan), PLANE)
    assert warned(scan, f"--{counter}") and scan.skipped == {f"other {counter}s": 33}
    assert_close(plane(read(lines, options={counter: 1})), 2 * PLANE)
    with pytest.raises(InputError, match=f"--{counter} 0 to 1"):
        read(lines, options={counter: 2})


def test_interleaved_overrides_the_counters(read):
    lines = lines_of(PLANE)
    for line in lines:
        line.idx.contrast = 0
    assert warned(read(lines), "--interleaved")
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE)
    with pytest.raises(InputError, match="33 readouts do not divide into 2"):
        read(lines, options={"interleaved": True, "echo_times": TE[:2]})
