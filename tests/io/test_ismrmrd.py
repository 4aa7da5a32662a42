import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.output.ismrmrd import write_ismrmrd
from admm_t2star.io.read import read_scan
from tests.io import scans
from tests.io.ismrmrd_files import acquisition, lines_of, reverse_even_echoes, write_lines
from tests.io.scans import TE, assert_close, dense, fft, ifft, resized, run, volumes, warned

SPACE = (2, 3, 4)
PLANE = scans.kspace((16, 11))[..., None]
VOLUME = scans.kspace((16, 7, 6), rate=0.6)


@pytest.fixture
def read(tmp_path):
    def write_and_read(lines, matrix=(16, 11, 1), times=TE, options=None, **header):
        (tmp_path / "a.h5").unlink(missing_ok=True)
        path = write_lines(tmp_path / "a.h5", lines, times, matrix, **header)
        return read_scan(path, ReadOptions(**options or {}))

    return write_and_read


def plane(scan):
    return np.moveaxis(dense(scan), 2, -1)


@pytest.mark.parametrize("shape", [(12, 7, 5), (11, 10, 1)])
@pytest.mark.parametrize("block_bytes", [2**25, 2000])
def test_oversampling_is_cropped_on_all_axes(read, monkeypatch, shape, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    truth = scans.images(shape)
    encoded = (2 * shape[0], shape[1] + 3, shape[2] + 2 * (shape[2] > 1))
    lines = reverse_even_echoes(lines_of(fft(resized(truth, encoded), SPACE)))
    scan = read(lines, encoded, recon_matrix=shape)
    assert_close(volumes(scan), truth)
    assert (scan.geometry.voxel_size, scan.warnings) == ((1, 1, 1), ())


def test_a_larger_recon_matrix_means_interpolation(read):
    scan = read(lines_of(PLANE), fov=(32, 22, 4), recon_matrix=(32, 22, 1))
    assert (scan.matrix, scan.geometry.interpolated) == ((16, 11), (32, 22))
    assert scan.geometry.voxel_size == (1, 1, 4)


@pytest.mark.parametrize("echoes", [2, 3])
@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("flagged", [True, False])
def test_reversed_echoes_line_up_under_either_convention(read, flagged, shift, echoes):
    lines = reverse_even_echoes(lines_of(VOLUME[:echoes]), flagged=flagged, shift=shift)
    scan = read(lines, (16, 7, 6), TE[:echoes], {"bipolar": not flagged})
    assert_close(dense(scan), ifft(VOLUME[:echoes], (2,)))
    assert warned(scan, "reversed echoes were moved") == bool(shift)


def test_flagged_lines_are_flipped_once_even_with_bipolar(read):
    scan = read(reverse_even_echoes(lines_of(PLANE)), options={"bipolar": True})
    assert_close(plane(scan), PLANE)


def test_unflagged_reversal_is_noticed(read):
    assert warned(read(reverse_even_echoes(lines_of(PLANE), flagged=False)), "--bipolar")


@pytest.mark.parametrize("stored_centre", [True, False])
def test_asymmetric_echo_with_discarded_samples(read, stored_centre):
    full = scans.kspace((32, 11))[..., None]
    padded = np.pad(full[:, :, 8:], [(0, 0), (0, 0), (2, 1), (0, 0), (0, 0)], constant_values=99)
    lines = reverse_even_echoes(lines_of(padded, center_sample=10, discard_pre=2, discard_post=1))
    for line in lines[1::3]:
        line.discard_pre, line.discard_post, line.center_sample = 1, 2, 16 if stored_centre else 10
    scan = read(lines, (32, 11, 1))
    full[:, :, :8] = 0
    assert_close(plane(scan), full)
    assert not scan.mask[:, :8].any() and warned(scan, "partial Fourier")


def test_partial_fourier_is_placed_by_the_centre(read):
    full = scans.kspace((8, 24))[..., None]
    scan = read(lines_of(full[:, :, :, 6:]), (8, 24, 1), centre=(6, 0))
    full[:, :, :, :6] = 0
    assert_close(plane(scan), full)
    assert warned(scan, "partial Fourier") and not warned(scan, "peaks")
    assert warned(read(lines_of(full[:, :, :, 6:]), (8, 24, 1)), "peaks at index 6 along the lines")


@pytest.mark.parametrize("block_bytes", [2**25, 2000])
def test_each_line_is_divided_by_its_own_count(read, monkeypatch, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    scan = read(lines_of(VOLUME) + lines_of(3 * VOLUME[:1], average=1), (16, 7, 6))
    assert_close(dense(scan), ifft(VOLUME, (2,)) * np.reshape([2, 1, 1], (3, 1, 1, 1, 1)))
    assert not scan.warnings


@pytest.mark.parametrize("counter", ["repetition", "set"])
def test_repetitions_and_sets_are_never_merged(read, counter):
    lines = lines_of(PLANE) + lines_of(2 * PLANE, **{counter: 1})
    scan = read(lines)
    assert_close(plane(scan), PLANE)
    assert warned(scan, f"--{counter}") and scan.skipped == {f"other {counter}s": 33}
    assert_close(plane(read(lines, options={counter: 1})), 2 * PLANE)
    with pytest.raises(InputError, match=f"--{counter} 0 to 1"):
        read(lines, options={counter: 2})


def test_other_lines_are_left_out_and_counted(read):
    others = [acquisition(np.ones((1, 5)), flags=[n], line=5) for n in (23, 24, *range(26, 32))]
    scan = read(others + lines_of(PLANE))
    assert_close(plane(scan), PLANE)
    assert sum(scan.skipped.values()) == 8 and scan.skipped["navigator"] == 1


def test_noise_has_the_level_of_the_assembled_data(read):
    # A quarter of the bandwidth, so half the noise, and two averages.
    lines = [acquisition(2 * scans.noise((2, 2048), 9), flags=[19], sample_time_us=5)]
    for average in range(2):
        data = scans.noise((3, 2, 128, 11, 1), average)
        lines += lines_of(data, average=average, sample_time_us=20)
    scan = read(lines, (128, 11, 1), recon_matrix=(64, 11, 1))
    assert scan.noise.std() == pytest.approx(dense(scan).std(), rel=0.05)


def test_a_reference_scan_stays_apart(read):
    reference = 5 * PLANE[:1]
    reference[:, :, :, :3] = reference[:, :, :, 8:] = 0
    scan = read(lines_of(reference, flags=[20]) + lines_of(PLANE))
    assert_close(plane(scan), PLANE)
    assert_close(plane(scan.reference), reference)
    assert scan.skipped == {"reference scan": 5}


def test_interleaved_overrides_the_counters(read):
    lines = lines_of(PLANE)
    for line in lines:
        line.idx.contrast = 0
    assert warned(read(lines), "--interleaved")
    assert_close(plane(read(lines, options={"interleaved": True})), PLANE)
    with pytest.raises(InputError, match="33 readouts do not divide into 2"):
        read(lines, options={"interleaved": True, "echo_times": TE[:2]})


def test_mask_maps_and_unsorted_echoes(read, tmp_path):
    keep, maps = np.arange(11) % 3 != 0, scans.noise((16, 11, 2))
    np.save(tmp_path / "keep.npy", keep)
    np.save(tmp_path / "maps.npy", maps)
    options = {"mask": tmp_path / "keep.npy", "maps": tmp_path / "maps.npy"}
    scan = read(lines_of(PLANE[::-1]), times=TE[::-1], options=options)
    assert_close(plane(scan), PLANE * keep[:, None])
    assert_close(scan.maps(0), maps.transpose(2, 0, 1))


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


def test_refusals(read):
    with pytest.raises(InputError, match="3 echoes but the header of a.h5 gives 2"):
        read(lines_of(PLANE), times=TE[:2])
    with pytest.raises(InputError, match="outside the limits"):
        read(lines_of(PLANE), (16, 60000, 1))
    with pytest.raises(InputError, match="all zero"):
        read([acquisition(np.zeros((2, 16)), echo=echo) for echo in range(3)])
    with pytest.raises(InputError, match="3D slabs"):
        read(lines_of(VOLUME) + lines_of(VOLUME, slice=1), (16, 7, 6))
    with pytest.raises(InputError, match="stores no trajectory"):
        read(lines_of(PLANE), trajectory="spiral")
    with pytest.raises(InputError, match="--axes does not apply"):
        read(lines_of(PLANE), options={"axes": "kx,ky"})


def test_faults_that_surface_in_a_pass(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2000)
    lines = lines_of(PLANE)
    lines[-1].data[0, 0] = np.nan
    scan = read(lines)
    with pytest.raises(InputError, match="NaN"):
        dense(scan)
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        dense(scan)


def test_several_measurements_and_compressed_records(tmp_path):
    for scale, group in enumerate("ab", 1):
        path = write_lines(tmp_path / "a.h5", lines_of(scale * PLANE), TE, (16, 11, 1), group=group)
    with h5py.File(path, "a") as file:
        records = file["a/data"][()]
        del file["a/data"]
        file["a"].create_dataset("data", data=records, compression="gzip")
    assert_close(plane(scan := read_scan(path)), 2 * PLANE)
    assert warned(scan, "--measurement")
    assert_close(plane(read_scan(path, ReadOptions(measurement=0))), PLANE)


@pytest.mark.parametrize("arguments", ["", "-C -k", "-a 2 -w 8"])
def test_files_of_the_reference_generator(tmp_path, arguments):
    command = f"ismrmrd_generate_cartesian_shepp_logan -m 32 -c 3 -n 0 -o a.h5 {arguments}"
    run(*command.split(), cwd=tmp_path)
    scan = read_scan(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        truth = file["dataset/coil_images"][0].view(np.complex64).swapaxes(1, 2)
    expected = fft(resized(truth, (32, 32)))
    for part in filter(None, (scan, scan.reference)):
        assert_close(dense(part)[0, :, 0], expected * part.mask, 1e-4)
    lines = [part.mask[0, 0].sum() for part in filter(None, (scan, scan.reference))]
    assert lines == ([16, 8] if "-a" in arguments else [32])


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
    assert not scan.warnings
