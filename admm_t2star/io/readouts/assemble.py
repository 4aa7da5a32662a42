"""From a table of readouts to a `Scan`: the part that ISMRMRD and twix share.

The first step chooses the readouts of one scan and settles their counters.
"""

from dataclasses import replace

import numpy as np

from admm_t2star.data import limits
from admm_t2star.data.blocks import Block, changed
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust import mask_option, masked, moved_clipped, with_maps_file
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.raw_file import RawFile, lengths
from admm_t2star.io.options import ReadOptions, checked_centre
from admm_t2star.io.readouts.cartesian import are_embedded, cartesian_scan
from admm_t2star.io.readouts.centres import settle_centres
from admm_t2star.io.readouts.grid_positions import line_energies, most_central
from admm_t2star.io.readouts.grouping import groups, labels
from admm_t2star.io.readouts.non_cartesian import spoke_scan
from admm_t2star.io.text.echo_times import checked_echo_times

_SAME_PLACE_MM = 1e-3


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
    scan = replace(scan, acquisition=_acquisition(raw, image, scan.shot_seconds))
    names = ("echo", "y", "z") if scan.trajectory is None else ("echo", "sample")
    scan = masked(scan, mask_option(options), dict(zip(names, scan.mask.shape, strict=True)))
    if raw.conjugate:
        scan = _conjugate_images(scan)
    return scan if options.maps is None else with_maps_file(scan, options.maps, findings)


def _acquisition(raw: RawFile, image: np.ndarray, shot_seconds: float | None) -> dict[str, float]:
    known, space, key = dict(raw.acquisition), raw.space, "RepetitionTimeExcitation"
    # With a preparation pulse, a header's repetition time is that of the pulse.
    if raw.exact_times and shot_seconds and known.get(key, 0) > 2 * shot_seconds:
        del known[key]
    is_stated = space.in_millimetres and not (raw.placeholder_header or raw.from_sequence)
    if is_stated and space.matrix[2] == 1 and not np.ptp(image["partition"]):
        known["SliceThickness"] = space.fov[2]
    return known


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
    mirror = np.arange(scan.mask[0].size)
    if scan.trajectory is None:
        y, z = ((2 * (size // 2) - np.arange(size)) % size for size in scan.matrix)
        mirror = (y[:, None] * len(z) + z).ravel()

    def turned(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1).take(mirror, 1).reshape(values.shape)

    def mirrored(positions: np.ndarray) -> np.ndarray:
        echo, position = np.divmod(positions, len(mirror))
        return echo * len(mirror) + mirror[position]

    def conjugated(block: Block) -> Block:
        return Block(block.first_slice, mirrored(block.positions), block.data.conj())

    return replace(
        scan,
        mask=turned(scan.mask),
        shots=None if scan.shots is None else turned(scan.shots),
        clipped=moved_clipped(scan, mirrored),
        blocks=changed(scan.blocks, conjugated, origin=mirrored),
        trajectory=None if scan.trajectory is None else -scan.trajectory,
        noise=None if scan.noise is None else scan.noise.conj(),
        reference=None if scan.reference is None else _conjugate_images(scan.reference),
    )


def select(raw: RawFile, options: ReadOptions, findings: Findings) -> tuple[np.ndarray, np.ndarray]:
    """The image rows, with echoes and slices numbered from 0, and the reference rows."""
    table = raw.table
    if (lengths(table) < 1).any():
        raise damaged(raw.path, "a readout has no samples")
    if not table["image"].any():
        raise InputError(f"{raw.path.name} has no image data here; check the file or --measurement")
    raw.skipped["noise"] += table["noise"].sum()
    table = table[table["image"] | table["reference"]]
    times = raw.echo_times if options.echo_times is None else options.echo_times
    echoes = 0 if times is None else len(times)
    counted = echoes > 1 and _take_echoes_from_another_counter(table, echoes, options, findings)
    for counter in ("repetition", "set"):
        values = table[counter][table["image"]]
        chosen = _chosen_value(values, counter, getattr(options, counter), findings)
        raw.skipped[f"other {counter}s"] += (values != chosen).sum()
        table = _rows_of(table, counter, chosen)
    image, extra = table[table["image"]], table[~table["image"]]
    together = all(np.isin(extra[name], image[name]).all() for name in ("repetition", "set"))
    if together and are_embedded(raw, image, extra):
        table["image"], table["line_centre"] = True, image["line_centre"][0]
        table["partition_centre"] = image["partition_centre"][0]
    image, reference = table[table["image"]], table[table["reference"]]
    raw.skipped["reference scan"] += (~reference["image"]).sum()
    if np.ptp(image["other_gain"] * 1):
        findings.warn(
            "mixed-receiver-gain",
            "some readouts were acquired at another receiver gain, which is not corrected",
            "check the maps for ringing",
        )
    if np.ptp(image["phase"]):
        raise InputError(f"{raw.path.name} holds several cardiac phases; export one of them")
    if np.ptp(image["coils"]):
        raise damaged(raw.path, "the number of coils changes between readouts")
    limits.check_size("coils", int(image["coils"][0]), limits.MAX_COILS)
    if options.interleaved and not counted:
        _deinterleave(image, echoes, raw.trajectories is None, findings)
    else:
        # An echo that is missing from the middle must not shift the later ones onto its time.
        image["echo"] -= image["echo"].min()
    if options.bipolar:
        image["reversed"] |= image["echo"] % 2 == 1
    order = _slice_order(image)
    for rows in (image, reference):
        rows["slice"] = order[np.minimum(rows["slice"], len(order) - 1)]
    return image, reference[reference["slice"] >= 0]


def echo_times_of(raw: RawFile, options: ReadOptions, echoes: int) -> np.ndarray | None:
    if options.echo_times is not None:
        return checked_echo_times(options.echo_times, echoes)
    if raw.echo_times is None:
        return None
    try:
        return checked_echo_times(raw.echo_times, echoes, f"the header of {raw.path.name}")
    except InputError:
        if echoes == 1:  # `require_mappable` has the more useful message for this
            return None
        raise


def _take_echoes_from_another_counter(
    table: np.ndarray, echoes: int, options: ReadOptions, findings: Findings
) -> bool:
    """Whether another counter has one value per echo time while the echo counter stands still.

    If so, it is moved into the echo counter, in place.
    """
    image = table[table["image"]]
    for counter in ("set", "repetition", "phase", "average"):
        values = np.unique(image[counter])
        if len(values) < 2 or getattr(options, counter, None) is not None:
            continue
        if options.interleaved and np.array_equal(
            image[counter], np.resize(image[counter][:echoes], len(image))
        ):
            table[counter] = 0  # it runs along each echo train
        elif counter != "average" and len(values) == echoes and not np.ptp(image["echo"]):
            one = image[image[counter] == values[0]]
            places = labels(one["slice"], one["partition"], one["line"], one["average"])
            if options.interleaved and places.max() + 1 < len(one):
                continue  # each value holds whole echo trains
            table["echo"], table[counter] = np.searchsorted(values, table[counter]), 0
            taken = f"the {echoes} {counter}s were read as the echoes"
            findings.warn("counters-guessed", f"the echo counter is unused, so {taken}")
            return True
    return False


def _rows_of(table: np.ndarray, counter: str, value: int) -> np.ndarray:
    """The rows of one repetition or set, with the reference lines that serve it."""
    values = table[counter]
    spare = values[~table["image"]]  # reference lines are often acquired once, for all repetitions
    own = value if value in spare or not len(spare) else spare.min()
    rows = table[(values == value) | (table["reference"] & (values == own))]
    rows["image"] &= rows[counter] == value
    return rows


def _chosen_value(counters: np.ndarray, name: str, wanted: int | None, findings: Findings) -> int:
    present = np.unique(counters).tolist()
    span = f"{present[0]} to {present[-1]}" if len(present) > 1 else f"{present[0]}"
    if wanted is None:
        wanted = present[0]
        if len(present) > 1:
            findings.warn(
                "several-repetitions",
                f"the file holds {len(present)} {name}s ({span}) and only the first was read",
                f"choose with --{name}",
            )
    elif wanted not in present:
        raise InputError(f"there is no {name} {wanted}; give --{name} {span}")
    return wanted


def _deinterleave(image: np.ndarray, echoes: int, cartesian: bool, findings: Findings) -> None:
    """Numbers consecutive readouts as the echoes, in place."""
    if echoes < 2:
        raise InputError(
            "--interleaved needs the number of echoes; give their times, such as --te 4,9,15ms"
        )
    if len(image) % echoes:
        raise InputError(
            f"{len(image)} readouts do not divide into {echoes} interleaved echoes; check --te"
        )
    image["echo"] = np.arange(len(image)) % echoes
    # A line counter that never moves, or moves with every readout, does not count lines.
    planes = groups(labels(image["slice"], image["partition"], image["average"]))
    steps = np.concatenate([np.diff(image["line"][plane]) for plane in planes])
    if cartesian and ((steps == 0).all() or (steps == 1).all()):
        for plane in planes:
            image["line"][plane] = np.arange(len(plane)) // echoes
        image["line_centre"] = (image["line"].max() + 1) // 2
        findings.warn(
            "counters-guessed",
            "the line counter does not count lines; they were taken as one fully sampled plane, "
            "acquired from edge to edge",
        )


def _slice_order(image: np.ndarray) -> np.ndarray:
    """Each slice counter's place in the stack, or -1. Counters follow time, not space."""
    counters, first = np.unique(image["slice"], return_index=True)
    depth = image["position"][first] @ image["directions"][0, 2]
    apart = np.diff(np.sort(depth)).min(initial=np.inf) > _SAME_PLACE_MM
    order = np.full(counters.max() + 2, -1)
    order[counters[np.argsort(depth)] if apart else counters] = np.arange(len(counters))
    return order
