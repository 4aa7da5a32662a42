"""One slice as plain arrays that can travel to a worker, and its calibration into a problem."""

import math
import threading
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.extent import object_box
from admm_t2star.calibration.sensitivities import sensitivities
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.operators.boxed import Box
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.encoding import Encoding
from admm_t2star.operators.nufft import NufftSense, Trajectory
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.survey import Survey
from admm_t2star.solvers.control.coils import SINGULAR_VALUE_CUT
from admm_t2star.solvers.problem import Problem


@dataclass(frozen=True, kw_only=True)
class SliceData:
    """Whitened, compressed and scaled samples of one slice.

    Attributes:
        positions: `(n,)` flat indices into `sample_shape`.
        samples: `(n, coil)`.
        sample_shape: `(echo, ky, kz)`, or `(echo, sample)` with a trajectory.
        centre: `(echo, coil, cy, cz)`, from which the sensitivities are found.
        maps: `(coil, y, z)`, the user's sensitivities in the same virtual coils.
    """

    index: int
    positions: np.ndarray
    samples: np.ndarray
    sample_shape: tuple[int, ...]
    matrix: tuple[int, int]
    trajectory: np.ndarray | None
    echo_times: np.ndarray
    noise: float
    centre: np.ndarray
    maps: np.ndarray | None


@dataclass(frozen=True)
class CalibratedSlice:
    """A slice that is ready to be solved.

    Attributes:
        problem: With unit-norm sensitivities.
        gain: `(y, z)`, the norm that the user's had, and 0 where the maps are to be empty.
        box: The part to solve, if not all.
    """

    problem: Problem
    gain: Tensor
    box: Box | None = None


def read_slices(
    scan: Scan, survey: Survey, indices: Sequence[int], spill_folder: Path | None = None
) -> Generator[SliceData, None, None]:
    """The chosen slices in turn, after one more pass over the scan."""
    with closing(store_slices(scan, survey, indices, spill_folder)) as store:
        yield from (slice_data(scan, survey, store, index) for index in indices)


def store_slices(
    scan: Scan, survey: Survey, indices: Sequence[int], folder: Path | None, processes: int = 1
) -> SliceStore:
    """The chosen slices in their virtual coils and the survey's scale. The caller closes it."""
    transforms = {index: survey.transforms[index] / survey.scale for index in indices}
    return SliceStore(scan, transforms, folder, processes)


def slice_data(scan: Scan, survey: Survey, store: SliceStore, index: int) -> SliceData:
    assert scan.echo_times is not None
    positions, samples = store.read(index)
    maps = None
    if scan.maps is not None:
        maps = np.tensordot(survey.transforms[index].resolve_conj().numpy(), scan.maps(index), 1)
    return SliceData(
        index=index,
        positions=positions,
        samples=samples,
        sample_shape=scan.mask.shape,
        matrix=scan.matrix,
        trajectory=scan.trajectory,
        echo_times=scan.echo_times,
        noise=survey.noise,
        centre=survey.centres[index].numpy(),
        maps=maps,
    )


def calibrate(
    data: SliceData, crop: float, device: str = "cpu", cut: float = SINGULAR_VALUE_CUT
) -> CalibratedSlice:
    """`crop` and `cut` are ESPIRiT's bounds on the eigenvalues and on the singular values."""
    coils = data.samples.shape[1]
    positions, samples = (torch.tensor(a, device=device) for a in (data.positions, data.samples))
    echoes, *shape = data.sample_shape
    grid = samples.new_zeros(echoes, coils, math.prod(shape))
    places = positions // grid.shape[2], positions % grid.shape[2]
    grid.transpose(1, 2).index_put_(places, samples, accumulate=True)
    mask = torch.zeros(math.prod(data.sample_shape), dtype=torch.bool, device=device)
    mask[positions[samples.ne(0).any(1)]] = True
    mask = mask.view(data.sample_shape)
    if not mask.flatten(1).any(1).all():
        raise InputError("an echo has no samples; leave it out of the data and the echo times")
    kspace = grid.view(1, echoes, coils, *shape)

    centre = torch.tensor(data.centre, device=device)
    given = None if data.maps is None else torch.tensor(data.maps, device=device)
    known = centre.ne(0).any(1)
    maps, factor, sets = sensitivities(given, centre, known, data.matrix, data.noise, cut, crop)
    maps, gain = maps.to(torch.complex64), torch.where(factor > 0, 1 / factor, 0).float()
    encoding: Encoding
    if data.trajectory is None:
        encoding = CartesianSense(maps[None], mask[None])
    else:
        encoding, kspace = _off_grid(data, maps, mask, kspace)
    times, noise = (
        torch.tensor(values, dtype=torch.float32, device=device)
        for values in (data.echo_times, [data.noise])
    )
    # The survey has scaled the whole scan, so a dim slice is no sign of unscaled data.
    problem = Problem(kspace, encoding, times, noise, sets, scale=noise.new_ones(1, 1, 1))
    return CalibratedSlice(problem, gain)


def with_box(whole: CalibratedSlice, data: SliceData) -> CalibratedSlice:
    """With the box that holds the object, if the slice is Cartesian and calibrates itself."""
    if data.maps is not None or data.trajectory is not None:
        return whole
    box = object_box(torch.tensor(data.centre), data.matrix)
    return CalibratedSlice(whole.problem, box.padded(box.cut(whole.gain)), box) if box else whole


# Weights and kernels of the last trajectory, which the slices of a stack of stars share.
_last_trajectory = threading.local()


def _off_grid(
    data: SliceData, maps: Tensor, mask: Tensor, kspace: Tensor
) -> tuple[Encoding, Tensor]:
    points = torch.tensor(data.trajectory, device=maps.device)
    known = getattr(_last_trajectory, "value", None)
    if not (
        known
        and (known.shape, known.points.device) == (data.matrix, points.device)
        and known.points.is_inference() == points.is_inference()
        and torch.equal(known.points, points)
        and torch.equal(known.mask, mask)
    ):
        known = _last_trajectory.value = Trajectory(points, data.matrix, mask)
    encoding = NufftSense(maps[None], known)
    return encoding, encoding.weigh(kspace)
