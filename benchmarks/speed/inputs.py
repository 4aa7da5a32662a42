"""The files that the verbs are timed on."""

from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import scipy.ndimage
import torch

from admm_t2star.operators.fourier import ifft2c
from admm_t2star.operators.nufft import Trajectory
from admm_t2star.sampling.masks import radial_trajectory
from admm_t2star.simulation.phantom import make_phantom
from admm_t2star.simulation.scan import along_readout
from benchmarks.cases import ABDOMEN, Case

_IMAGE_NOISE = 0.02


def save_volume(case: Case, slices: int, path: Path) -> Path:
    """Copies of the slice, each at another phase and brightness."""
    factors = along_readout(np.linspace(0.8, 1.2, slices) * np.exp(1j * np.arange(slices) ** 2))
    kspace = case.kspace[:, :, None] * factors.astype(np.complex64)[:, None, None]
    return replace(case, kspace=kspace).save(path)


def through_spokes(full: Case, spokes: int) -> tuple[Case, np.ndarray]:
    """A fully sampled case along golden-angle spokes, and their `(echo, spoke, sample, 2)`."""
    images, size = ifft2c(torch.tensor(full.kspace)), len(full.r2star)
    points = radial_trajectory(size, len(images), spokes)
    ones = torch.ones(points.shape[:2])
    trajectory = Trajectory(torch.tensor(points), (size, size), ones.bool(), ones)
    samples = torch.cat([trajectory.sample(coils[None], n) for n, coils in enumerate(images)])
    case = replace(full, kspace=samples.unflatten(2, (spokes, -1)).numpy())
    return case, points.reshape(len(images), spokes, -1, 2)


def save_images(size: int, slices: int, echoes: int, reach: float, path: Path) -> Case:
    """A head's noisy magnitudes up to the height ±`reach`, as 4D NIfTI; returns its truth."""
    times, rng = np.linspace(0.004, 0.037, echoes), np.random.default_rng(0)
    images = np.empty((size, size, slices, echoes), np.float32)
    s0, r2star, brain = (np.empty(images.shape[:3], kind) for kind in ("f4", "f4", bool))
    for index, height in enumerate(np.linspace(-reach, reach, slices)):
        plane = make_phantom((size, size), 0, height=height)
        noise = rng.standard_normal((echoes, size, 2 * size), np.float32).view(np.complex64)
        noisy = plane.echoes(times) + _IMAGE_NOISE / 2**0.5 * noise
        images[:, :, index] = 1000 * np.abs(noisy).transpose(1, 2, 0)
        s0[..., index], r2star[..., index], brain[..., index] = plane.s0, plane.r2star, plane.brain
    nibabel.Nifti1Image(images, np.eye(4)).to_filename(path)
    return Case(path.name, np.empty(0), times, r2star, s0, brain)


def save_abdomen(size: int, slices: int, path: Path) -> np.ndarray:
    """Copies of a measured slice, interpolated, as 4D NIfTI; returns the echo times."""
    with np.load(ABDOMEN) as scan:
        sizes, times = np.abs(scan["images"]), scan["te"]
    sizes = scipy.ndimage.zoom(sizes, (1, *(size / n for n in sizes.shape[1:])), order=1)
    images = sizes.transpose(1, 2, 0)[:, :, None] * np.linspace(0.9, 1.1, slices)[:, None]
    nibabel.Nifti1Image(images.astype(np.float32), np.eye(4)).to_filename(path)
    return times


def listed(echo_times: np.ndarray) -> str:
    """As --te takes them."""
    return ",".join(f"{1e3 * time:g}" for time in echo_times) + "ms"
