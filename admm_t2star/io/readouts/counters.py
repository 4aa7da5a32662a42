"""Chooses the readouts of one scan and settles their counters."""

import numpy as np

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.echo_times import checked_echo_times
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.raw_file import RawFile, lengths
from admm_t2star.io.notes import Notes
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.readouts.grouping import groups, labels

_SAME_PLACE_MM = 1e-3


def select(raw: RawFile, options: ReadOptions, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The image rows, with echoes and slices numbered from 0, and the reference rows."""
    table = raw.table
    if (lengths(table) < 1).any():
        raise damaged(raw.path, "a readout has no samples")
    if not table["image"].any():
        raise InputError(f"{raw.path.name} has no image data here; check the file or --measurement")
    image, reference = table[table["image"]], table[table["reference"]]
    notes.skip("noise", table["noise"].sum())
    notes.skip("reference scan", (~reference["image"]).sum())
    for counter in ("repetition", "set"):
        value = _chosen_value(image[counter], counter, getattr(options, counter), notes)
        image = image[image[counter] == value]
        if len(reference):  # a reference scan is often acquired once, for all repetitions
            own = value if value in reference[counter] else reference[counter].min()
            reference = reference[reference[counter] == own]
    if np.ptp(image["phase"]):
        raise InputError(f"{raw.path.name} holds several cardiac phases; export one of them")
    if np.ptp(image["coils"]):
        raise damaged(raw.path, "the number of coils changes between readouts")
    limits.check_size("coils", int(image["coils"][0]), limits.MAX_COILS)
    if options.interleaved:
        _deinterleave(image, _echo_count(raw, options), raw.trajectories is None, notes)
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


def _chosen_value(counters: np.ndarray, name: str, wanted: int | None, notes: Notes) -> int:
    present = np.unique(counters).tolist()
    span = f"{present[0]} to {present[-1]}" if len(present) > 1 else f"{present[0]}"
    if wanted is None:
        wanted = present[0]
        if len(present) > 1:
            notes.warnings.append(
                f"the file holds {len(present)} {name}s ({span}) and only the first was read; "
                f"choose with --{name}"
            )
    elif wanted not in present:
        raise InputError(f"there is no {name} {wanted}; give --{name} {span}")
    notes.skip(f"other {name}s", int((counters != wanted).sum()))
    return wanted


def _echo_count(raw: RawFile, options: ReadOptions) -> int:
    times = raw.echo_times if options.echo_times is None else options.echo_times
    if times is None or len(times) < 2:
        raise InputError(
            "--interleaved needs the number of echoes; give their times, such as --te 4,9,15ms"
        )
    return len(times)


def _deinterleave(image: np.ndarray, echoes: int, cartesian: bool, notes: Notes) -> None:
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
        notes.warnings.append(
            "the line counter does not count lines; they were taken as one fully sampled plane, "
            "acquired from edge to edge"
        )


def _slice_order(image: np.ndarray) -> np.ndarray:
    """From slice counter to place in the stack, -1 if unused: counters follow time, not space."""
    counters, first = np.unique(image["slice"], return_index=True)
    depth = image["position"][first] @ image["directions"][0, 2]
    apart = np.diff(np.sort(depth)).min(initial=np.inf) > _SAME_PLACE_MM
    order = np.full(counters.max() + 2, -1)
    order[counters[np.argsort(depth)] if apart else counters] = np.arange(len(counters))
    return order
