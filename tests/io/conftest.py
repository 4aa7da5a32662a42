import pytest

from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io.ismrmrd_files import write_lines
from tests.io.scans import TE


@pytest.fixture
def read(tmp_path):
    """Writes readouts as ISMRMRD and reads them back."""

    def write_and_read(lines, matrix=(16, 11, 1), times=TE, options=None, **header):
        (tmp_path / "a.h5").unlink(missing_ok=True)
        path = write_lines(tmp_path / "a.h5", lines, times, matrix, **header)
        return read_scan(path, ReadOptions(**options or {}))

    return write_and_read
