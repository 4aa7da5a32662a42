"""Writing a simulated scan of any size, without holding it in memory."""

import glob
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.pipeline.progress import Progress
from admm_t2star.simulation.acquisition import complex_noise
from admm_t2star.simulation.scan import Simulation

_VOXEL_SIZE = (0.7, 0.7, 0.7)
_LINES_PER_BLOCK = 512


def write_simulation(
    simulation: Simulation, path: Path, overwrite: bool, progress: Progress
) -> Path:
    """Write the scan as .npz or as ISMRMRD (.h5, .mrd); returns the path of its truth."""
    if path.suffix not in (".npz", ".h5", ".mrd"):
        raise InputError(f"cannot tell the format of {path}; end it in .npz, or .h5 for ISMRMRD")
    truth = path.with_name(f"{path.stem}_truth.npz")
    output = OutputFolder(
        path.parent, path.name, map(glob.escape, [path.name, truth.name]), overwrite
    )
    mask = simulation.sampling.mask
    with output.publish() as staging, tempfile.TemporaryFile(dir=staging) as scratch:
        progress.start(simulation.slices, 0)
        for index in range(simulation.slices):
            scratch.write(simulation.samples(index).tobytes())
            progress.advance()
        scratch.flush()
        samples = np.memmap(scratch, np.complex64, "r").reshape(
            simulation.slices, simulation.coils, -1
        )
        write = _write_npz if path.suffix == ".npz" else _write_ismrmrd
        write(staging / path.name, simulation, samples)
        np.savez_compressed(
            staging / truth.name,
            mask=mask,
            shots=simulation.faults.shots,
            shot_seconds=simulation.faults.shot_seconds,
            field_course_hz=simulation.field_course(),
            **asdict(simulation.truth()),
        )
    return truth


def _write_npz(path: Path, simulation: Simulation, samples: np.ndarray) -> None:
    masks, receive = simulation.sampling.mask, simulation.receiver(samples)
    np.savez(path, te=np.asarray(simulation.echo_times), format_version=1)
    shape = (len(masks), simulation.coils, *simulation.shape)
    if simulation.lines is not None:
        shape += (1,)  # as (kx, ky, kz), which tells the readout
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("kspace.npy", "w", force_zip64=True) as stream,
    ):
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        first = 0
        for mask in masks:
            index = first + np.arange(mask.sum())
            for coil in range(simulation.coils):
                dense = np.zeros((simulation.slices, *mask.shape), np.complex64)
                dense[:, mask] = receive(index, coil)[:, 0].T
                stream.write(dense.tobytes())
            first += mask.sum()


def _write_ismrmrd(path: Path, simulation: Simulation, samples: np.ndarray) -> None:
    from admm_t2star.io.output.ismrmrd import write_ismrmrd  # slow to import

    mask, shots, readout = simulation.sampling.mask, simulation.faults.shots, simulation.slices
    receive = simulation.receiver(samples)
    # The samples of each readout: one that runs through the slices, or those of a 2D line.
    members = np.arange(mask.sum())[:, None]
    if simulation.lines is not None:
        readout = mask.shape[1]
        members = members.reshape(len(mask), readout, -1).swapaxes(1, 2).reshape(-1, readout)
        mask, shots = mask[:, 0, :, None], shots[:, 0, :, None]
    positions, order = np.flatnonzero(mask), np.argsort(shots[mask], kind="stable")

    def lines() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(positions), _LINES_PER_BLOCK):
            block = order[first : first + _LINES_PER_BLOCK]
            data = receive(members[block].ravel()).swapaxes(0, 1)
            yield positions[block], data.reshape(simulation.coils, -1, readout).swapaxes(0, 1)

    rng = np.random.default_rng([simulation.seed, 3])
    noise = complex_noise((simulation.coils, 4096), simulation.noise, rng).numpy()
    write_ismrmrd(
        path,
        lines(),
        mask=mask,
        echo_times=np.asarray(simulation.echo_times),
        readout=readout,
        coils=simulation.coils,
        voxel_size=_VOXEL_SIZE,
        noise=noise if simulation.noise else None,
        shots=shots,
        repetition_time=simulation.faults.shot_seconds,
    )
