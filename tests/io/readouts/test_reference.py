from tests.io.ismrmrd_files import lines_of
from tests.io.scans import PLANE, assert_close, plane


def test_a_reference_scan_stays_apart(read):
    reference = 5 * PLANE[:1]
    reference[:, :, :, :3] = reference[:, :, :, 8:] = 0
    scan = read(lines_of(reference, flags=[20]) + lines_of(PLANE))
    assert_close(plane(scan), PLANE)
    assert_close(plane(scan.reference), reference)
    assert scan.skipped == {"reference scan": 5}
