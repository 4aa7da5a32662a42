"""Takes spikes, clipped samples and empty readouts out of a scan.

Among densely acquired samples they are replaced by predictions, so that calibration keeps its
region and a fully sampled scan its method. Elsewhere they are left out, for the solver to fill in.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from admm_t2star.calibration.region import LARGEST, find_region
from admm_t2star.checks.readouts import find_empty_readouts, find_spikes
from admm_t2star.data.blocks import Block, DivisiblePass, Pass, changed
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.io.adjust import restricted
from admm_t2star.mending.fill import REACH, filled
from admm_t2star.operators.fourier import resize_centred
from admm_t2star.parallel.executors import open_pool
from admm_t2star.parallel.machine import torch_threads
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.survey import Survey

# The share of its 5 × 5 neighbours that a sample needs to be predicted.
_DENSE = 0.75
# The side of the centre of k-space that predictions are calibrated on.
_CENTRE = LARGEST + 2 * REACH
_ALL_COILS = -1


def with_gaps_declared(scan: Scan) -> Scan:
    """An array holds a lost readout as zeros. In the mask, it is found and filled like any other.

    Only a single gap among whole lines of the centre counts, which no pattern of sampling has.
    """
    if (axis := readout_axis_of(scan)) is None or scan.reference is not None:
        return scan
    lines = scan.mask.any(axis + 1, keepdims=True)
    around = [np.roll(lines, step, 2 - axis) for step in (-3, -2, -1, 1, 2, 3)]
    mask = scan.mask | (np.all(around, 0) & scan.mask.any(2 - axis, keepdims=True))
    before, after = (find_region(torch.tensor(each)) for each in (scan.mask, mask))
    helps = after is not None and (before is None or before.shape != after.shape)
    return replace(scan, mask=mask) if helps else scan


def readout_axis_of(scan: Scan) -> int | None:
    """A 2D scan's readout axis, from its file or a mask of whole lines; None if neither tells."""
    if scan.is_3d or scan.readout_axis is not None:
        return scan.readout_axis
    # Integer data have a few exact zeros, which read as unsampled.
    shares = [scan.mask.mean(axis + 1) for axis in (0, 1)]
    whole = [axis for axis, share in enumerate(shares) if share[share > 0].min() > 0.9]
    return whole[0] if len(whole) == 1 else None


def without_bad_samples(
    survey: Survey,
    store: SliceStore,
    jobs: int | None,
    findings: Findings,
    provenance: dict[str, Any],
) -> Pass | None:
    """The scan's blocks without bad samples, or None if it has none. A note says what was done."""
    scan, every = survey.scan, sorted(survey.transforms)
    axis = readout_axis_of(scan)
    faults = {"spikes": _Fault(), "empty": _Fault(), "clipped": _Fault()}
    for slices in [every] if scan.is_3d else [[index] for index in every]:
        energy = np.asarray(sum(_energy(survey, store, index) for index in slices) / len(slices))
        concerned = list(range(scan.slices)) if scan.is_3d else slices
        faults["spikes"].add(concerned, *find_spikes(energy, axis))
        if scan.is_3d or axis is not None:
            faults["empty"].add(concerned, *find_empty_readouts(energy, axis))
    clipped = np.zeros((0, 3), int) if scan.clipped is None else scan.clipped()
    for index in np.unique(clipped[:, 2]).tolist():
        rows = clipped[clipped[:, 2] == index, :2]
        concerned = list(range(scan.slices)) if index < 0 else [index]
        faults["clipped"].add_rows(concerned, rows, len(np.unique(rows[:, 0])))
    if not any(fault.count for fault in faults.values()):
        return None
    _note(faults, scan.is_3d, findings)
    bad = {
        index: np.concatenate(
            [row for fault in faults.values() for row in fault.rows.get(index, [])]
        )
        for index in sorted({index for fault in faults.values() for index in fault.rows})
    }
    return _replaced(scan, bad, list(_predictions(survey, bad, jobs)))


class _Fault:
    """The samples that one kind of fault spoiled.

    Attributes:
        rows: By slice, arrays `(n, 2)` of a flat position and a coil, or `_ALL_COILS`.
        count: How often the fault occurred.
    """

    def __init__(self) -> None:
        self.rows: dict[int, list[np.ndarray]] = {}
        self.count = 0

    def add(self, slices: list[int], spoiled: np.ndarray, count: int) -> None:
        positions = np.flatnonzero(spoiled)
        self.add_rows(slices, np.c_[positions, np.full(len(positions), _ALL_COILS)], count)

    def add_rows(self, slices: list[int], rows: np.ndarray, count: int) -> None:
        self.count += count
        for index in slices if count else ():
            self.rows.setdefault(index, []).append(rows)


def _note(faults: Mapping[str, _Fault], is_3d: bool, findings: Findings) -> None:
    spikes, empty, clipped = faults.values()
    done = "left out and filled in"
    if spikes.count:
        findings.note(
            "spikes-mended",
            f"{spikes.count} spike(s) in k-space were {done}",
            "if they recur, have the scanner checked for loose metal and sparks",
            () if is_3d else spikes.rows,
        )
    if empty.count:
        evidence = f"{empty.count} readout(s) held no signal, and were {done}"
        findings.note("empty-readouts-mended", evidence, slices=() if is_3d else empty.rows)
    if clipped.count:
        findings.note(
            "clipping-mended",
            f"the receiver clipped {clipped.count} {'readout' if is_3d else 'sample'}(s), which "
            f"were {done}",
            "lower the receiver's gain",
            () if is_3d else clipped.rows,
        )


def _energy(survey: Survey, store: SliceStore, index: int) -> np.ndarray:
    """A slice's energies, as checks/readouts.py takes them."""
    mask, (positions, samples) = survey.scan.mask, store.read(index)
    if np.bincount(positions).max(initial=0) > 1:  # averages add up
        positions, where = np.unique(positions, return_inverse=True)
        parts, samples = samples, np.zeros((len(positions), samples.shape[1]), samples.dtype)
        np.add.at(samples, where, parts)
    parts = samples.view(np.float32)
    energy = np.where(mask, np.float32(0), np.nan)
    # Noise-free data still have their round-off.
    unit = samples.shape[1] * max(survey.noise, 1e-6) ** 2
    energy.flat[positions] = np.einsum("nc,nc->n", parts, parts) / unit
    # Where slices differ in their masks, a zero was not acquired.
    return energy if survey.scan.coverage == 1 else np.where(energy > 0, energy, np.nan)


def _replaced(scan: Scan, bad: Mapping[int, np.ndarray], predictions: list[Block]) -> Pass:
    """The scan's blocks with zeros at the `bad` positions, and then the predictions."""
    positions = np.unique(np.concatenate([rows[:, 0] for rows in bad.values()]))
    spoiled = np.zeros((len(positions), 1, scan.slices), bool)
    for index, rows in bad.items():
        spoiled[np.searchsorted(positions, rows[:, 0]), 0, index] = True

    def cleared(block: Block) -> Block:
        if not (found := np.isin(block.positions, positions)).any():
            return block
        rows, data = np.searchsorted(positions, block.positions[found]), block.data.copy()
        data[found] *= ~spoiled[rows, :, block.first_slice :][..., : data.shape[2]]
        return replace(block, data=data)

    sound = changed(scan.blocks, cleared)
    return DivisiblePass(lambda wanted: [*sound.parts(wanted), lambda: iter(predictions)])


def _predictions(
    survey: Survey, bad: Mapping[int, np.ndarray], jobs: int | None
) -> Iterator[Block]:
    """Whole samples, in the scan's own coils, for the bad positions that can be predicted."""
    scan, mask = survey.scan, torch.tensor(survey.scan.mask)
    enough = nn.functional.avg_pool2d(mask.float(), 5, 1, 2, count_include_pad=False) >= _DENSE
    if region := find_region(mask):
        enough[list(region.echoes)] |= _centred(region.shape, scan.matrix)
    # Further out, one readout of a 3D scan's many thousands is not worth a fit in every slice.
    dense = (enough & _centred((LARGEST, LARGEST), scan.matrix) if scan.is_3d else enough).numpy()
    bad = {
        n: rows
        for n, rows in bad.items()
        if n in survey.transforms and dense.flat[rows[:, 0]].any()
    }
    if not bad:
        return
    wanted = np.concatenate([rows[dense.flat[rows[:, 0]], 0] for rows in bad.values()])
    places = zip(np.unravel_index(wanted, dense.shape)[1:], scan.matrix, strict=True)
    y, z = (min(max(2 * (abs(at - n // 2).max() + 2 * REACH), _CENTRE), n) for at, n in places)
    box = _centred((y, z), scan.matrix).numpy() & scan.mask
    job = _FillJob(dense, (int(y), int(z)), survey.noise * survey.scale)
    own_coils = dict.fromkeys(bad, torch.eye(scan.coils))
    with (
        closing(SliceStore(restricted(scan, box), own_coils, None)) as store,
        open_pool(None, len(bad), "cpu", jobs) as pool,
    ):
        done = dict(pool.run(job, ((n, (*store.read(n), rows)) for n, rows in bad.items())))
    for index, outcome in sorted(done.items()):
        if isinstance(outcome, BaseException):
            raise outcome
        yield Block(index, outcome[0], outcome[1][..., None])


def _centred(shape: tuple[int, int], matrix: tuple[int, int]) -> torch.Tensor:
    return resize_centred(torch.ones(shape, dtype=torch.bool), matrix)


@dataclass(frozen=True)
class _FillJob:
    """From one slice's positions, samples and bad rows, to the positions and samples it predicts.

    Attributes:
        dense: Bool, shaped like the scan's mask: where a bad sample is predicted.
        box: The size of the centre of k-space that holds all of those, and their neighbours.
        noise: That of one sample, in the scan's units.
    """

    dense: np.ndarray
    box: tuple[int, int]
    noise: float

    def __call__(self, item: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        positions, samples, rows = map(torch.tensor, item)
        flat = resize_centred(torch.arange(self.dense.size).view(self.dense.shape), self.box)
        place = torch.full((self.dense.size,), flat.numel())  # one further row takes all outside
        place[flat.flatten()] = torch.arange(flat.numel())
        values = samples.new_zeros(flat.numel() + 1, samples.shape[1])
        values.index_add_(0, place[positions], samples)
        spoiled, coils = torch.zeros_like(values, dtype=torch.bool), torch.arange(values.shape[1])
        hits = (rows[:, 1:] == coils) | (rows[:, 1:] == _ALL_COILS)
        spoiled.index_put_((place[rows[:, 0]],), hits, accumulate=True)
        values, spoiled = (x[:-1].view(*flat.shape, -1).movedim(-1, 1) for x in (values, spoiled))
        known = values.ne(0).any(1, keepdim=True) & ~spoiled
        wanted = spoiled & torch.tensor(self.dense).flatten()[flat][:, None]
        with torch_threads(1):  # so that the result is the same on any number of cores
            values = filled(values, known, wanted, self.noise)
        return flat[wanted.any(1)].numpy(), values.movedim(1, -1)[wanted.any(1)].numpy()
