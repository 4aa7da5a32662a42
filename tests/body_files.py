"""The simulated bodies of water and fat as files: images with sidecars, and k-space."""

import numpy as np

from tests.study_files import load, save_scan

WATER_FAT = ("--signal", "water-fat")


def save_images(folder, echoes, times, pattern="gre_e{}", phase="_ph", **sidecar):
    """Magnitudes, and the phase too if the echoes are complex."""
    save_scan(folder, pattern, abs(echoes), times.tolist(), **sidecar)
    if np.iscomplexobj(echoes):
        name = pattern.replace("part-mag", "part-phase") + phase
        save_scan(folder, name, np.angle(echoes), times.tolist(), Units="rad", **sidecar)
    return folder


def coil_images(echoes, coils=4):
    """`(echo, coil, x, y, z)` through smooth coils of unit norm."""
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in echoes.shape[1:]), indexing="ij")
    angles = 2 * np.pi * np.arange(coils)[:, None, None, None] / coils
    maps = np.exp((0.8 + 0.7j) * (x * np.cos(angles) + y * np.sin(angles)) + 1j * angles)
    return echoes[:, None] * maps / np.linalg.norm(maps, axis=0)


def kspace_of(echoes, rate=1.0, noise=0.01):
    """Of `(echo, x, y, z)`, as `(echo, coil, kz, kx, ky)`: each z is a slice. One z is dropped."""
    images, rng = np.moveaxis(coil_images(echoes), -1, 2), np.random.default_rng(0)
    axes = (2, 3, 4)
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), None, axes, "ortho"), axes)
    kspace += rng.normal(0, noise, (*kspace.shape, 2)) @ [1, 1j]
    mask = rng.random((len(echoes), 1, 1, *kspace.shape[3:])) < rate
    middle = np.s_[kspace.shape[-1] // 2 - 8 : kspace.shape[-1] // 2 + 8]
    mask[..., middle, middle] = True
    kspace = (kspace * mask).astype(np.complex64)
    return kspace[:, :, 0] if kspace.shape[2] == 1 else kspace


def assert_body(scene, fraction, r2star, points=1.5, share=0.05):
    """No swaps, and the liver's mean fat fraction and R2*."""
    assert scene.swapped_share(fraction) < 0.01
    assert abs(np.mean((fraction - scene.fraction)[scene.liver])) < points
    assert abs(np.mean((r2star / scene.r2star)[scene.liver]) - 1) < share


def assert_written(scene, folder, **limits):
    assert_body(scene, load(folder, "_FFmap"), load(folder), **limits)
