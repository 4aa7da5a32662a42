import h5py
import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import scans
from tests.io.array_files import SLICE, VOLUME
from tests.io.scans import TE, assert_close, dense, ifft, volumes, warned


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ({"kspace": np.where(SLICE == 0, np.nan, SLICE)}, {}, "NaN or infinite"),
        ({"kspace": SLICE.astype(complex) * 1e300}, {}, "NaN or infinite"),
        ({"kspace": 0 * SLICE}, {}, "all zero"),
        ({"kspace": SLICE * np.array([1, 0, 1]).reshape(3, 1, 1, 1)}, {}, "echo 2 has no samples"),
        ({"kspace": abs(SLICE)}, {}, "not complex"),
        ({"kspace": np.array([{}], object)}, {}, "pickled"),
        ({"kspace": SLICE[0]}, {}, "--axes"),
        ({"te": [4, 9, 15]}, {}, "milliseconds"),
        ({"te": TE[:2]}, {}, "3 echoes but scan.npz gives 2"),
        ({"format_version": 2}, {}, "upgrade"),
        ({"affine": np.zeros((4, 4))}, {}, "invertible"),
        ({"maps": np.ones((2, 10, 13))}, {}, r"needs \(2, 13, 10\)"),
        ({"noise": np.ones((5, 9))}, {}, "2 coils"),
        ({}, {"axes": "echo,coil,ky"}, "names 3 axes"),
        ({}, {"axes": "echo,coil,ky,ky"}, "each name once"),
        ({}, {"axes": "echo,coil,slice,ky"}, "two of kx"),
        ({}, {"variable": "raw"}, "'kspace', 'te'"),
        ({}, {"interleaved": True}, "--interleaved does not apply"),
        ({}, {"bipolar": True}, "--bipolar does not apply"),
        ({}, {"repetition": 0}, "--repetition does not apply"),
        ({"kspace": VOLUME}, {"axes": "echo,coil,ky,kz,kx"}, "kx has gaps"),
    ],
)
def test_refusals(tmp_path, arrays, options, words):
    np.savez(tmp_path / "scan.npz", **{"kspace": SLICE, "te": TE} | arrays)
    with pytest.raises(InputError, match=words):
        read_scan(tmp_path / "scan.npz", ReadOptions(**options))


def test_an_axis_order_is_never_guessed_silently(tmp_path):
    path, options = tmp_path / "scan.npy", ReadOptions(echo_times=TE)
    np.save(path, SLICE)
    assert warned(read_scan(path, options), "taken as echo,coil,ky,kz")
    for ambiguous in (SLICE.T, np.moveaxis(SLICE, 1, -1), SLICE[:, [0, 1, 1]], VOLUME):
        np.save(path, ambiguous)
        with pytest.raises(InputError, match="--axes"):
            read_scan(path, options)


@pytest.mark.parametrize(
    ("axes", "transformed"), [("kz,coil,kx,echo,ky", False), ("echo,ky,kz,x,coil", True)]
)
def test_a_volume_and_its_maps_keep_the_spatial_order(axes, transformed):
    names = ["echo", "coil", "x" if transformed else "kx", "ky", "kz"]
    order = [names.index(name) for name in axes.split(",")]
    kspace, maps = ifft(VOLUME, (2,)) if transformed else VOLUME, scans.noise(VOLUME.shape[1:])
    given = maps.transpose([axis - 1 for axis in order if axis])
    scan = scan_from_array(kspace.transpose(order), TE, axes=axes, maps=given)
    spatial = [axis for axis in order if axis > 1]
    assert_close(volumes(scan), ifft(VOLUME, (2, 3, 4)).transpose(0, 1, *spatial))
    assert_close(scan.maps(5), maps[:, 5] if spatial[0] == 3 else maps[:, 5].swapaxes(1, 2))


@pytest.mark.parametrize("scale", [1e-7, 1e6, 1e-25, 1e25])
def test_scale_changes_nothing_else(scale):
    scan = scan_from_array(SLICE * scale, TE)
    assert_close(dense(scan)[:, :, 0] / scale, SLICE)
    assert not scan.findings


def test_blocks_do_not_share_memory_with_later_passes():
    scan = scan_from_array(SLICE, TE)
    for block in scan.blocks():
        block.data[...] = 0
    assert_close(dense(scan)[:, :, 0], SLICE)


def test_uncentred_kspace_is_noticed():
    assert warned(scan_from_array(np.fft.ifftshift(scans.kspace((24, 24)), -1), TE), "along kz")


@pytest.mark.parametrize("size", [12, 13])
def test_bipolar_arrays(tmp_path, size):
    kspace = scans.kspace((size, 10))
    stored = kspace.copy()
    stored[1] = kspace[1][:, (2 * (size // 2) - np.arange(size)) % size]
    np.savez(tmp_path / "a.npz", kspace=stored, te=TE)
    scan = read_scan(tmp_path / "a.npz", ReadOptions(axes="echo,coil,kx,ky", bipolar=True))
    assert_close(dense(scan)[:, :, 0], kspace)


def test_fastmri(tmp_path):
    def space(name, x, fov):
        sizes = f"<matrixSize><x>{x}</x><y>10</y><z>1</z></matrixSize>"
        extent = f"<fieldOfView_mm><x>{fov}</x><y>20</y><z>5</z></fieldOfView_mm>"
        return f"<{name}>{sizes}{extent}</{name}>"

    kspace = np.stack([scans.kspace((16, 10)) * n for n in range(1, 5)])
    spaces = space("encodedSpace", 16, 32) + space("reconSpace", 8, 16)
    times = "<sequenceParameters><TE>4</TE><TE>9</TE><TE>15</TE></sequenceParameters>"
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"] = kspace
        file["ismrmrd_header"] = f"<h><encoding>{spaces}</encoding>{times}</h>"
    scan = read_scan(tmp_path / "a.h5")
    assert_close(volumes(scan), ifft(kspace)[..., 4:12, :].transpose(1, 2, 0, 3, 4))
    assert (scan.geometry.voxel_size, tuple(scan.echo_times)) == ((5, 2, 2), TE)


@pytest.mark.parametrize("kspace", [SLICE, VOLUME])
def test_nan_outside_a_mask_is_not_sampled(tmp_path, kspace):
    expected = scan_from_array(kspace, TE)
    holed, mask = np.where(kspace == 0, np.nan, kspace), np.where(expected.mask, 1, np.nan)
    np.savez(tmp_path / "a.npz", kspace=holed, te=TE, mask=mask)
    for scan in (scan_from_array(holed, TE, mask=mask), read_scan(tmp_path / "a.npz")):
        assert_close(dense(scan), dense(expected))
        np.testing.assert_array_equal(scan.mask, expected.mask)
    holed[0, 1, ..., 6, 5] = np.nan
    with pytest.raises(InputError, match="NaN.*--mask"):
        scan_from_array(holed, TE, mask=mask)


def test_coil_maps_may_be_nan_outside_the_object():
    maps = scans.noise(SLICE.shape[1:]) * (np.arange(10) > 2)
    assert_close(scan_from_array(SLICE, TE, maps=np.where(maps, maps, np.nan)).maps(0), maps)
