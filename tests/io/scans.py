"""Test data and plain NumPy oracles for the readers."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from admm_t2star.data.findings import messages

TE = (0.004, 0.009, 0.015)


def _centred(transform, array, axes):
    shifted = np.fft.ifftshift(array, axes)
    return np.fft.fftshift(transform(shifted, axes=axes, norm="ortho"), axes)


def fft(array, axes=(-2, -1)):
    return _centred(np.fft.fftn, array, axes)


def ifft(array, axes=(-2, -1)):
    return _centred(np.fft.ifftn, array, axes)


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(np.complex64)


def images(shape, coils=2, times=TE):
    """`(echo, coil, *shape)`: a textured, decaying blob with no symmetry."""
    grid = np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")
    blob = np.exp(-sum((axis - 0.12) ** 2 for axis in grid) / 0.05)
    blob = blob * (1 + 0.2 * noise(shape).real)
    maps = np.array([np.exp(1j * c + (0.5j + 0.5 * (-1) ** c) * grid[-1]) for c in range(coils)])
    return np.array([maps * blob * np.exp((-40 + 30j) * time) for time in times])


def kspace(shape, coils=2, times=TE, rate=1.0):
    """`(echo, coil, *shape)`, undersampled in the last two axes around a full centre."""
    full = fft(images(shape, coils, times), range(-len(shape), 0))
    mask = np.random.default_rng(1).random((len(times), *shape[-2:])) < rate
    y, z = (n // 2 for n in shape[-2:])
    mask[:, y - 1 : y + 2, z - 1 : z + 2] = True
    return (full * np.expand_dims(mask, tuple(range(1, len(shape))))).astype(np.complex64)


def dense(scan):
    """One pass of blocks as `(echo, coil, slice, *mask.shape[1:])`, checking their contract."""
    out = np.zeros((scan.mask.size, scan.coils, scan.slices), np.complex64)
    for block in scan.blocks():
        assert block.data.dtype == np.complex64 and block.positions.dtype == np.int64
        assert len(np.unique(block.positions)) == len(block.positions)
        assert scan.mask.ravel()[block.positions].all()
        stop = block.first_slice + block.data.shape[2]
        out[block.positions, :, block.first_slice : stop] += block.data
    return np.moveaxis(out.reshape(*scan.mask.shape, scan.coils, scan.slices), (-2, -1), (1, 2))


def volumes(scan):
    """`(echo, coil, *written axes)` zero-filled images, following `Scan.geometry`."""
    geometry = scan.geometry
    stack = ifft(resized(dense(scan), geometry.interpolated or scan.matrix))
    stack = resized(stack, geometry.cropped or stack.shape[-2:])
    return stack.transpose(0, 1, *(2 + axis for axis in geometry.axes))


def resized(array, shape):
    """Crop or pad the last axes about N//2."""
    for axis, size in enumerate(shape, array.ndim - len(shape)):
        index = np.arange(size) - size // 2 + array.shape[axis] // 2
        inside = (index >= 0) & (index < array.shape[axis])
        inside = inside.reshape(-1, *[1] * (array.ndim - axis - 1))
        array = array.take(index, axis, mode="clip") * inside
    return array


def assert_close(actual, expected, tolerance=1e-5):
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def warned(scan, words):
    return any(words in warning for warning in messages(scan.findings))


def write_cfl(path, array):
    Path(f"{path}.hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))}\n# Creator\nx\n"
    )
    array.astype(np.complex64).ravel("F").tofile(f"{path}.cfl")
    return path


def run(program, *arguments, cwd):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    subprocess.run([program, *map(str, arguments)], cwd=cwd, check=True, capture_output=True)


def plane(scan):
    return np.moveaxis(dense(scan), 2, -1)


SPACE = (2, 3, 4)
PLANE = kspace((16, 11))[..., None]
