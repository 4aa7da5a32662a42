"""BART arrays with slices, or a transformed readout, where k-space belongs."""

import numpy as np
import pytest

from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io.scans import assert_close, fft, volumes, warned


def head(slices):
    """`(x, y, z, coil, 1, echo)`, narrower towards its ends."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in (20, 18, slices)), indexing="ij")
    body = (x**2 + y**2 + z**2 / 3 < 0.7) * (1 + 0.2 * z)
    coils = np.stack([np.exp((0.5 + 0.4j) * x), np.exp((0.3j - 0.5) * z)], -1)
    return (body[..., None] * coils)[..., None, None] * [1, 0.7]


def read(folder, array, **options):
    (folder / "a.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype("<c8").ravel("F").tofile(folder / "a.cfl")
    return read_scan(folder / "a.cfl", ReadOptions(echo_times=[0.004, 0.01], **options))


@pytest.mark.parametrize("slices", [2, 3, 5, 24])
@pytest.mark.parametrize("encoded", [(0, 1), (1, 2), (0, 1, 2)], ids=str)
def test_only_the_axes_of_k_space_are_transformed(tmp_path, slices, encoded):
    images = head(slices)
    scan = read(tmp_path, fft(images, encoded))
    assert_close(volumes(scan), images[..., 0, :].transpose(4, 3, 0, 1, 2), 1e-4)
    assert bool(warned(scan, "slices in image space")) == (len(encoded) == 2)


def test_slices_may_each_have_a_phase_of_their_own(tmp_path):
    images = head(9) * np.exp(2j * np.arange(9) ** 2)[:, None, None, None]
    assert read(tmp_path, fft(images, (0, 1))).slices == 9


def test_named_axes_are_obeyed(tmp_path):
    assert read(tmp_path, fft(head(6), (0, 1)), axes="kx,ky,kz,coil,echo").slices == 20
