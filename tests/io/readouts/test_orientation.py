import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.io.ismrmrd_files import lines_of
from tests.io.scans import PLANE, volumes, warned


@pytest.mark.parametrize("vendor", [None, "SIEMENS"])
@pytest.mark.parametrize("is_3d", [True, False])
def test_an_oblique_point_lands_at_its_scanner_coordinates(read, is_3d, vendor):
    axes = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
    centre, offset = np.array([12.0, -30, 7]), np.array([6.0, -9, 4])
    place = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))
    fov, shape = (48, 27, 20), (24, 9, 5)
    k = np.meshgrid(
        *((np.arange(n) - n // 2) / f for n, f in zip(shape, fov, strict=True)), indexing="ij"
    )
    sign = 1 if vendor else -1
    signal = np.exp(sign * 2j * np.pi * np.tensordot(offset[: 2 + is_3d], k[: 2 + is_3d], 1))
    signal = np.broadcast_to(signal, (3, 1, *shape))
    if is_3d:
        lines = lines_of(signal, position=centre, **place)
    else:
        lines, fov, shape = [], (48, 27, 3), (24, 9, 1)
        for counter, depth in enumerate([-8, 0, 8, -4, 4]):  # acquired interleaved
            data = signal[..., :1] * (1 if depth == offset[2] else 0.1)
            lines += lines_of(data, slice=counter, position=centre + depth * axes[2], **place)
    wanted = {"recon_matrix": (12, *shape[1:]), "recon_fov": (24, *fov[1:])}
    scan = read(lines, shape, fov=fov, vendor=vendor, **wanted)
    volume = abs(volumes(scan)[0, 0])
    found = scan.geometry.affine @ [*np.unravel_index(volume.argmax(), volume.shape), 1]
    np.testing.assert_allclose(found[:3], (centre + offset @ axes) * [-1, -1, 1], atol=1e-3)
    np.testing.assert_allclose(scan.geometry.voxel_size, (2, 3, 4), atol=1e-4)


def test_uneven_slices_get_no_affine(read):
    place = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    slices = [lines_of(PLANE, slice=n, position=(0, 0, n * n), **place) for n in range(3)]
    scan = read(sum(slices, []))
    assert scan.geometry.affine is None and warned(scan, "evenly spaced")
