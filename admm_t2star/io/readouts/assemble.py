"""From a table of readouts to a `Scan`: the part that ISMRMRD and twix share."""

from dataclasses import replace

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.blocks import Block, changed
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust.coil_maps import with_maps_file
from admm_t2star.io.adjust.sampling_mask import mask_option, masked
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions, checked_centre
from admm_t2star.io.readouts.cartesian import cartesian_scan
from admm_t2star.io.readouts.centres import settle_centres
from admm_t2star.io.readouts.counters import echo_times_of, select
from admm_t2star.io.readouts.grid_positions import line_energies, most_central
from admm_t2star.io.readouts.grouping import groups
from admm_t2star.io.readouts.non_cartesian import spoke_scan


def assemble(raw: RawFile, options: ReadOptions, findings: Findings) -> Scan:
    """The scan with its echoes still in the order of the file."""
    options.refuse("axes", "trajectory", because=f"{raw.format} files place their own readouts")
    image, reference = select(raw, options, findings)
    echoes = int(image["echo"].max()) + 1
    limits.check_size("echoes", echoes, limits.MAX_ECHOES)
    times = echo_times_of(raw, options, echoes)
    if np.ptp(image["partition"]) and np.ptp(image["slice"]):
        raise InputError(f"{raw.path.name} holds several 3D slabs; export one slab per file")
    _refuse_partitions_as_slices(raw, image, findings)
    centre = checked_centre(options.kspace_centre or {})
    if raw.trajectories is None:
        options.refuse("trajectory_units", "matrix", because="the scan is Cartesian")
        settle_centres(image, centre, findings)
        scan = cartesian_scan(raw, image, reference, times, findings)
    else:
        if centre.keys() - {"partition"}:
            options.refuse("kspace_centre", because="the trajectory places the samples and lines")
        image["partition_centre"] = centre.get("partition", image["partition_centre"])
        scan = spoke_scan(raw, image, times, options, findings)
    skipped = {reason: int(count) for reason, count in raw.skipped.items() if count}
    scan = replace(scan, format=raw.format, frequency=raw.frequency, skipped=skipped)
    names = ("echo", "y", "z") if scan.trajectory is None else ("echo", "sample")
    scan = masked(scan, mask_option(options), dict(zip(names, scan.mask.shape, strict=True)))
    if raw.conjugate:
        scan = _conjugate_images(scan)
    return scan if options.maps is None else with_maps_file(scan, options.maps, findings)


def _refuse_partitions_as_slices(raw: RawFile, image: np.ndarray, findings: Findings) -> None:
    """Refuse a 3D scan that counts its kz planes as slices, as ge_to_ismrmrd writes it."""
    if raw.placeholder_header or raw.space.matrix[2] == 1 or not image["slice"].any():
        return
    first = image[image["echo"] == 0]
    central = [first[group][most_central(first[group], 1)] for group in groups(first["slice"])]
    peaks = np.sqrt([line_energies(raw, row)[0] for row in central])
    # Slices are about equally bright, whereas k-space falls off steeply from its central plane.
    # Of many slices, the outer ones may miss the object.
    alike = np.quantile(peaks, 0.25) > peaks.max() / 2
    if not (alike or (len(peaks) >= 8 and np.median(peaks) > 0.6 * peaks.max())):
        raise InputError(
            f"{raw.path.name} has the header of a 3D scan but counts its partitions as slices; "
            "export them as kspace_encode_step_2, or, for 2D slices, with an encoded matrix z of 1"
        )
    found = "the header describes a 3D scan, but the data look like 2D slices and were read so"
    findings.warn("read-as-2d", found)


def _conjugate_images(scan: Scan) -> Scan:
    """The scan of the complex conjugate images, whose k-space is conjugated and mirrored.

    Samples of the opposite sign are conjugated on reading, so that they go where their counters
    say. That puts the anatomy in its place, but turns the phase, and so the field, around.
    """
    mask, mirror = scan.mask, np.arange(scan.mask[0].size)
    if scan.trajectory is None:
        y, z = ((2 * (size // 2) - np.arange(size)) % size for size in scan.matrix)
        mask, mirror = scan.mask[:, y][:, :, z], (y[:, None] * len(z) + z).ravel()

    def mirrored(positions: np.ndarray) -> np.ndarray:
        echo, position = np.divmod(positions, len(mirror))
        return echo * len(mirror) + mirror[position]

    def conjugated(block: Block) -> Block:
        return Block(block.first_slice, mirrored(block.positions), block.data.conj())

    return replace(
        scan,
        mask=np.ascontiguousarray(mask),
        blocks=changed(scan.blocks, conjugated, origin=mirrored),
        trajectory=None if scan.trajectory is None else -scan.trajectory,
        noise=None if scan.noise is None else scan.noise.conj(),
        reference=None if scan.reference is None else _conjugate_images(scan.reference),
    )
