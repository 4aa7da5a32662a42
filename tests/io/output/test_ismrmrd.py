import ismrmrd
import numpy as np
import pytest

from admm_t2star.io.output.ismrmrd import write_ismrmrd
from admm_t2star.io.read import read_scan
from tests.io import scans
from tests.io.scans import SPACE, TE, assert_close, ifft, volumes


@pytest.mark.parametrize("readout", [1, 5])
def test_the_writer(tmp_path, readout):
    kspace, noise = scans.kspace((readout, 7, 6), rate=0.6), scans.noise((2, 512))
    mask = kspace.any((1, 2))
    data, positions = np.moveaxis(kspace, (1, 2), (3, 4))[mask], np.flatnonzero(mask)
    lines = [(positions[part], data[part]) for part in (slice(20), slice(20, None))]
    sizes = {"readout": readout, "coils": 2, "voxel_size": (1, 2, 3)}
    write_ismrmrd(tmp_path / "a.h5", iter(lines), mask=mask, echo_times=TE, noise=noise, **sizes)
    with ismrmrd.Dataset(str(tmp_path / "a.h5"), mode="r") as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        assert header.sequenceParameters.TE == [4, 9, 15]
        assert file.read_acquisition(0).is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        assert_close(file.read_acquisition(2).data, data[0])
    scan = read_scan(tmp_path / "a.h5")
    assert_close(volumes(scan), ifft(kspace, SPACE))
    assert_close(scan.noise, noise)
    assert_close(scan.geometry.affine[:3, :3], np.diag([1, 2, 3]))
    assert not scan.findings
