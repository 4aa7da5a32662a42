"""Clipped samples are found as they were acquired, and ties with another cause are not."""

import numpy as np
import pytest

from admm_t2star.io.adjust import restricted
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.read import read_scan
from tests.io.ismrmrd_files import lines_of, write_lines
from tests.io.scans import TE, fft, kspace, noise

PLANE = kspace((32, 24), coils=4)
PLANE /= np.abs(PLANE.view(np.float32)).max()


def clip(data, low, high):
    return (data.real.clip(low, high) + 1j * data.imag.clip(low, high)).astype(np.complex64)


def listed(scan):
    """Bool `(echo, coil, slice, y, z)`."""
    found = np.zeros((scan.mask.size, scan.coils, scan.slices), bool)
    for position, coil, index in scan.clipped():
        found[position, coil, slice(None) if index < 0 else index] = True
    return np.moveaxis(found.reshape(*scan.mask.shape, *found.shape[1:]), (3, 4), (1, 2))


@pytest.mark.parametrize("level", [0.9, 0.3, 0.02])
def test_floats_in_any_order_of_echoes(level):
    plane = np.roll(PLANE, 7, 3)  # as a field gradient moves the peak
    clipped = clip(plane, -level, level)
    scan = scan_from_array(clipped[::-1], TE[::-1])
    np.testing.assert_array_equal(listed(scan)[:, :, 0], clipped != plane)
    later = restricted(scan, scan.mask & (np.arange(3) > 0)[:, None, None])
    assert len(later.clipped()) == (clipped != plane)[1:].sum()


@pytest.mark.parametrize("gain", [[1, 1, 1, 1], [3e-7] * 4])
def test_integers_of_both_signs(gain):
    counts = np.round(5000 * PLANE + 3 * noise(PLANE.shape))
    clipped = clip(counts, -2048, 2047)
    scan = scan_from_array(clipped * np.float32(gain)[:, None, None], TE)
    at_full_scale = clip(counts, -2046, 2046) != counts
    np.testing.assert_array_equal(listed(scan)[:, :, 0], at_full_scale)


def test_one_coil_below_the_peak_of_the_scan():
    clipped = PLANE.copy()
    clipped[:, 1] = clip(PLANE[:, 1], -0.2, 0.2)
    np.testing.assert_array_equal(listed(scan_from_array(clipped, TE))[:, :, 0], clipped != PLANE)


def test_other_ties_prove_nothing():
    y, z = np.mgrid[-16:16, -16:16]
    ring = fft(np.cos(y * np.pi / 8) * (np.hypot(y, z) < 12))[None, None] * np.ones((3, 2, 1, 1))
    disc = fft(np.hypot(y - 2, z) < 9)[None, None] * np.ones((3, 2, 1, 1))
    scans = [ring, disc, disc * (1 + 1j), PLANE[[0, 0, 0]][:, [0, 0]], np.ones((3, 2, 8, 8)) + 0j]
    for seed in range(60):
        noisy = PLANE + 0.02 * noise(PLANE.shape, seed)
        counts = np.round(noisy * 2 ** (2 + seed / 6))
        scans += [counts, counts * 3.3e-7, counts * np.array([1.1, 0.9, 1.03, 0.8])[:, None, None]]
        scans += [noisy.view(np.float32).astype(np.float16).astype(np.float32).view(np.complex64)]
    assert not [n for n, data in enumerate(scans) if len(scan_from_array(data, TE).clipped())]


@pytest.mark.parametrize("kind", ["3d", "2d", "oversampled"])
def test_raw_files_are_judged_before_any_transform(tmp_path, kind):
    data = kspace((16, 12, 8), 4) if kind == "3d" else PLANE[..., None]
    level = 0.3 * np.abs(data).max()
    data = data if kind == "3d" else np.roll(data, 7, 3)  # as a field gradient moves the peak
    clipped, shape = clip(data, -level, level), data.shape[2:]
    wanted = (shape[0] // 2, *shape[1:]) if kind == "oversampled" else shape

    def scan(values, name):
        path = write_lines(
            tmp_path / name, lines_of(values), TE, shape, recon_matrix=wanted, recon_fov=wanted
        )
        return read_scan(path)

    spoiled = clipped != data
    if kind != "2d":
        spoiled = spoiled.any(2, keepdims=True).repeat(wanted[0], 2)
    found = listed(scan(clipped, "clipped.h5"))
    np.testing.assert_array_equal(found if kind == "3d" else np.moveaxis(found, 2, -1), spoiled)
    assert not len(scan(data, "clean.h5").clipped())
    if kind == "3d":
        np.testing.assert_array_equal(listed(scan_from_array(clipped, TE)), spoiled)
