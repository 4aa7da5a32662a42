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
from admm_t2star.simulation.scan import Simulation, along_readout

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
        np.savez_compressed(staging / truth.name, mask=mask, **asdict(simulation.truth()))
    return truth


def _write_npz(path: Path, simulation: Simulation, samples: np.ndarray) -> None:
    masks = simulation.sampling.mask
    np.savez(path, te=np.asarray(simulation.echo_times), format_version=1)
    shape = (len(masks), simulation.coils, *simulation.shape)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("kspace.npy", "w", force_zip64=True) as stream,
    ):
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        first = 0
        for mask in masks:
            for coil in range(simulation.coils):
                dense = np.zeros((simulation.slices, *mask.shape), np.complex64)
                dense[:, mask] = along_readout(samples[:, coil, first : first + mask.sum()].T).T
                stream.write(dense.tobytes())
            first += mask.sum()


def _write_ismrmrd(path: Path, simulation: Simulation, samples: np.ndarray) -> None:
    from admm_t2star.io.output.ismrmrd import write_ismrmrd  # slow to import

    positions = np.flatnonzero(simulation.sampling.mask)

    def lines() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for first in range(0, len(positions), _LINES_PER_BLOCK):
            block = slice(first, first + _LINES_PER_BLOCK)
            yield positions[block], along_readout(np.array(samples[:, :, block]).transpose(2, 1, 0))

    rng = np.random.default_rng([simulation.seed, 3])
    noise = complex_noise((simulation.coils, 4096), simulation.noise, rng).numpy()
    write_ismrmrd(
        path,
        lines(),
        mask=simulation.sampling.mask,
        echo_times=np.asarray(simulation.echo_times),
        readout=simulation.slices,
        coils=simulation.coils,
        voxel_size=_VOXEL_SIZE,
        noise=noise if simulation.noise else None,
    )
