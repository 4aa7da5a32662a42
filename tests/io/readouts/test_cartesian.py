import numpy as np
import pytest

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from tests.io import scans
from tests.io.ismrmrd_files import acquisition, lines_of, reverse_even_echoes
from tests.io.scans import (
    PLANE,
    SPACE,
    TE,
    assert_close,
    dense,
    fft,
    ifft,
    plane,
    resized,
    volumes,
    warned,
)

VOLUME = scans.kspace((16, 7, 6), rate=0.6)


@pytest.mark.parametrize("shape", [(12, 7, 5), (11, 10, 1)])
@pytest.mark.parametrize("block_bytes", [2**25, 2000])
def test_oversampling_is_cropped_on_all_axes(read, monkeypatch, shape, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    truth = scans.images(shape)
    encoded = (2 * shape[0], shape[1] + 3, shape[2] + 2 * (shape[2] > 1))
    lines = reverse_even_echoes(lines_of(fft(resized(truth, encoded), SPACE)))
    scan = read(lines, encoded, recon_matrix=shape)
    assert_close(volumes(scan), truth)
    assert (scan.geometry.voxel_size, scan.findings) == ((1, 1, 1), ())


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
    assert not scan.findings


def test_noise_has_the_level_of_the_assembled_data(read):
    # A quarter of the bandwidth, so half the noise, and two averages.
    lines = [acquisition(2 * scans.noise((2, 2048), 9), flags=[19], sample_time_us=5)]
    for average in range(2):
        data = scans.noise((3, 2, 128, 11, 1), average)
        lines += lines_of(data, average=average, sample_time_us=20)
    scan = read(lines, (128, 11, 1), recon_matrix=(64, 11, 1))
    assert scan.noise.std() == pytest.approx(dense(scan).std(), rel=0.05)


def test_mask_maps_and_unsorted_echoes(read, tmp_path):
    keep, maps = np.arange(11) % 3 != 0, scans.noise((16, 11, 2))
    np.save(tmp_path / "keep.npy", keep)
    np.save(tmp_path / "maps.npy", maps)
    options = {"mask": tmp_path / "keep.npy", "maps": tmp_path / "maps.npy"}
    scan = read(lines_of(PLANE[::-1]), times=TE[::-1], options=options)
    assert_close(plane(scan), PLANE * keep[:, None])
    assert_close(scan.maps(0), maps.transpose(2, 0, 1))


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
