"""From a table of readouts to a `Scan`: the part that ISMRMRD and twix share."""

from dataclasses import replace

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust.coil_maps import with_maps_file
from admm_t2star.io.adjust.fourier_sign import conjugate_images
from admm_t2star.io.adjust.sampling_mask import mask_option, masked
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions, checked_centre
from admm_t2star.io.readouts.cartesian import cartesian_scan
from admm_t2star.io.readouts.centres import settle_centres
from admm_t2star.io.readouts.counters import echo_times_of, select
from admm_t2star.io.readouts.non_cartesian import spoke_scan
from admm_t2star.io.readouts.unsupported import refuse_partitions_as_slices


def assemble(raw: RawFile, options: ReadOptions, findings: Findings) -> Scan:
    """The scan with its echoes still in the order of the file."""
    options.refuse("axes", "trajectory", because=f"{raw.format} files place their own readouts")
    image, reference = select(raw, options, findings)
    echoes = int(image["echo"].max()) + 1
    limits.check_size("echoes", echoes, limits.MAX_ECHOES)
    times = echo_times_of(raw, options, echoes)
    if np.ptp(image["partition"]) and np.ptp(image["slice"]):
        raise InputError(f"{raw.path.name} holds several 3D slabs; export one slab per file")
    refuse_partitions_as_slices(raw, image, findings)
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
        scan = conjugate_images(scan)
    return scan if options.maps is None else with_maps_file(scan, options.maps, findings)
