import json
import subprocess
import sys
import tracemalloc

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_array, read_scan, require_mappable
from tests.io import scans
from tests.io.ismrmrd_files import write_slice
from tests.io.scans import TE, assert_close, dense, ifft, volumes, warned, write_cfl

SLICE = scans.kspace((13, 10), rate=0.4)
VOLUME = scans.kspace((7, 13, 10), rate=0.4)


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = np.atleast_2d(array).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save(path, kind, kspace):
    """Write one format under a name that does not give it away; returns the options it needs."""
    names = "kx,ky,kz" if kspace.ndim == 5 else "ky,kz"
    spatial_first = np.moveaxis(kspace, (0, 1), (-1, -2))
    if kind == "cfl":
        shape = (*[1] * (5 - kspace.ndim), *spatial_first.shape[:-1], 1, len(kspace))
        write_cfl(path, spatial_first.reshape(shape))
        return ReadOptions(echo_times=TE)
    if kind == "mat73":
        save_v73(path, raw=spatial_first, te=TE)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["kspace"], file["te"] = kspace, TE
        return ReadOptions()
    else:
        with path.open("wb") as file:
            if kind == "mat5":
                scipy.io.savemat(file, {"raw": spatial_first, "TE": TE}, do_compression=True)
            elif kind == "npy":
                np.save(file, np.asfortranarray(spatial_first.astype(">c16")))
                return ReadOptions(echo_times=TE, axes=f"{names},coil,echo")
            else:
                (np.savez if kind == "npz" else np.savez_compressed)(file, kspace=kspace, te=TE)
                return ReadOptions()
    return ReadOptions(axes=f"{names},coil,echo")


FORMATS = ["npz", "zipped", "npy", "cfl", "mat5", "mat73", "h5"]


@pytest.mark.parametrize("block_bytes", [2**25, 700])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_samples(tmp_path, monkeypatch, kind, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    path = tmp_path / "scan é, 1"
    for kspace, expected, axes in [
        (SLICE, SLICE[:, :, None], (1, 2, 0)),
        (VOLUME, ifft(VOLUME, (2,)), (0, 1, 2)),
    ]:
        scan = read_scan(path, save(path, kind, kspace))
        for _ in range(2):
            assert_close(dense(scan), expected)
        np.testing.assert_array_equal(scan.mask, expected.any((1, 2)))
        np.testing.assert_allclose(scan.echo_times, TE)
        assert (scan.geometry.axes, scan.geometry.affine, scan.warnings) == (axes, None, ())


def test_ismrmrd_gives_the_same_samples(tmp_path):
    scan = read_scan(write_slice(tmp_path / "scan.h5", SLICE, TE))
    assert_close(dense(scan), SLICE[:, :, None])
    assert (scan.skipped, scan.warnings) == ({"noise": 64}, ())
    assert scan.noise.std() == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("kind", FORMATS)
def test_truncated_files(tmp_path, kind):
    options = save(tmp_path / "scan", kind, SLICE)
    path = tmp_path / "scan.cfl" if (tmp_path / "scan.cfl").exists() else tmp_path / "scan"
    content = path.read_bytes()
    for kept in (0, 20, len(content) // 2, len(content) - 100):
        path.write_bytes(content[:kept])
        with pytest.raises(InputError, match=r"^[^\n]*truncated or damaged[^\n]*$"):
            read_scan(path, options)


def test_damage_inside_an_npz_is_noticed(tmp_path):
    save(path := tmp_path / "scan", "npz", SLICE)
    content = bytearray(path.read_bytes())
    content[2000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        read_scan(path)


def test_a_file_cut_after_opening_fails_in_words(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 700)
    scan = read_scan(path := tmp_path / "scan", save(path, "npy", VOLUME))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="truncated"):
        list(scan.blocks())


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


def test_paths_that_are_no_scan(tmp_path):
    (tmp_path / "notes").write_text("some notes")
    for name, words in [
        ("absent", "does not exist"),
        (".", "folder"),
        ("notes", "no known format"),
    ]:
        with pytest.raises(InputError, match=words):
            read_scan(tmp_path / name)


def test_absurd_headers(tmp_path):
    shape = (6, 32, 4000, 4000, 4000)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("kspace", shape, "c8", chunks=(1, 1, 1, 8, 8))
    (tmp_path / "a.hdr").write_text("# Dimensions\n99999999999 99999999999\n")
    (tmp_path / "a.cfl").write_bytes(bytes(8))
    for name in ("a.npy", "a.h5", "a.cfl"):
        with pytest.raises(InputError, match="damaged"):
            read_scan(tmp_path / name)
    with pytest.raises(InputError, match="5000 coils, outside the limits"):
        scan_from_array(np.ones((3, 5000, 2, 2), complex), TE)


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


def test_unsorted_echoes_are_sorted_with_their_data_and_mask():
    order, full = [2, 0, 1], scans.kspace((13, 10))
    scan = scan_from_array(full[order], np.array(TE)[order], mask=SLICE[order].any(1))
    np.testing.assert_array_equal(scan.echo_times, TE)
    np.testing.assert_array_equal(scan.mask, SLICE.any(1))
    assert_close(dense(scan)[:, :, 0], SLICE)


@pytest.mark.parametrize("scale", [1e-7, 1e6, 1e-25, 1e25])
def test_scale_changes_nothing_else(scale):
    scan = scan_from_array(SLICE * scale, TE)
    assert_close(dense(scan)[:, :, 0] / scale, SLICE)
    assert not scan.warnings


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


def test_side_files_and_overrides(tmp_path):
    maps, noise, keep = scans.noise((2, 13, 10)), scans.noise((2, 50)), SLICE[0].any(0)
    affine = np.diag([2.0, 3, 4, 1])
    np.savez(tmp_path / "a.npz", kspace=SLICE, te=[1, 2, 3], noise=noise, affine=affine)
    write_cfl(tmp_path / "maps", maps.transpose(1, 2, 0)[None])
    nibabel.save(nibabel.Nifti1Image(keep.astype("u1"), affine), tmp_path / "keep.nii.gz")
    options = ReadOptions(
        echo_times=TE, maps=tmp_path / "maps", mask=tmp_path / "keep.nii.gz", voxel_size=(1, 1, 1)
    )
    scan = read_scan(tmp_path / "a.npz", options)
    assert_close(dense(scan)[:, :, 0], SLICE * keep)
    assert_close(scan.maps(0), maps)
    assert_close(scan.noise, noise)
    assert_close(scan.geometry.affine @ [6, 5, 0, 1], affine @ [6, 5, 0, 1])
    assert_close(scan.geometry.affine[:3, :3], np.eye(3))
    assert json.loads(json.dumps(scan.overrides))["echo_times"] == list(TE)


def test_read_array(tmp_path):
    array = np.arange(6.0).reshape(2, 3)
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", roi=array, other=array.T)
    save_v73(tmp_path / "a.mat", roi=array)
    write_cfl(tmp_path / "a", array)
    for name, variable in [("a.npy", None), ("a.npz", "roi"), ("a.mat", None), ("a", None)]:
        np.testing.assert_array_equal(read_array(tmp_path / name, variable), array)
    with pytest.raises(InputError, match="'roi', 'other'"):
        read_array(tmp_path / "a.npz")


def test_scans_that_read_but_cannot_be_mapped():
    with pytest.raises(InputError, match="one echo"):
        require_mappable(scan_from_array(SLICE[:1], TE[:1]))
    with pytest.raises(InputError, match="3 echoes; give them with --te"):
        require_mappable(scan_from_array(SLICE, None))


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


@pytest.mark.parametrize("kind", ["npz", "zipped", "npy", "cfl", "h5"])
def test_memory_is_bounded_by_the_block(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2**17)
    kspace = np.ones((3, 4, 64, 40, 40), np.complex64)
    options = save(tmp_path / "scan", kind, kspace)
    tracemalloc.start()
    count = sum(block.data.size for block in read_scan(tmp_path / "scan", options).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == kspace.size
    assert peak < kspace.nbytes / 2


def test_reading_an_npz_imports_nothing_slow(tmp_path):
    save(tmp_path / "scan", "npz", SLICE)
    code = (
        "import sys; from admm_t2star.io.read import read_scan; read_scan(sys.argv[1]);"
        "print(sorted({'torch', 'scipy', 'h5py', 'nibabel', 'twixtools'} & set(sys.modules)))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "scan"], text=True)
    assert output.strip() == "[]"


@pytest.mark.parametrize("kspace", [SLICE, VOLUME])
def test_first_echoes_are_the_earliest_whatever_their_order(tmp_path, kspace):
    order = [2, 0, 1]
    np.savez(tmp_path / "scan.npz", kspace=kspace[order], te=np.take(TE, order))
    scan = read_scan(tmp_path / "scan.npz", ReadOptions(first_echoes=2))
    assert scan.echo_times.tolist() == list(TE[:2])
    assert scan.overrides == {"first_echoes": 2}
    assert_close(dense(scan), dense(scan_from_array(kspace[:2], TE[:2])))


@pytest.mark.parametrize("count", [-1, 0, 1, 4, 2.5, "2"])
def test_first_echoes_must_leave_two_and_exist(count):
    with pytest.raises(InputError, match="--first-echoes"):
        scan_from_array(SLICE, TE, first_echoes=count)
