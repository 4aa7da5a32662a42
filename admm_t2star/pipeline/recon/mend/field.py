"""Takes the field's swing with breathing, and its drift, out of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from admm_t2star.calibration.region import find_region
from admm_t2star.checks.field import LEAST_DRIFT, LEAST_SWING, may_drift, swings
from admm_t2star.checks.maps import listed
from admm_t2star.data.blocks import Block, Pass, changed
from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.mending.field_course import FirstLook, find_courses, find_drift, first_look
from admm_t2star.mending.field_step import Shots
from admm_t2star.operators.fourier import resize_centred
from admm_t2star.parallel.executors import open_pool
from admm_t2star.parallel.machine import torch_threads
from admm_t2star.pipeline.recon.mend.samples import readout_axis_of
from admm_t2star.pipeline.recon.method import FULLY_SAMPLED
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.survey import Survey
from admm_t2star.voxelwise.model import phasor

# The slices and virtual coils for a first look, and those from which offsets are found.
_FIRST_SLICES, _SLICES, _FIRST_COILS, _COILS = 2, 6, 4, 6
_FEWEST_SHOTS = 16
# The size of the strip of k-space for a first look.
_LENGTH, _WIDTH = 128, 32
# The side of the centre of k-space for the cheap rounds, and a 2D scan's part of the readout.
_GRID = 96
_MOST_POINTS = 1000


def without_field_changes(
    survey: Survey,
    store: SliceStore,
    jobs: int | None,
    findings: Findings,
    provenance: dict[str, Any],
) -> Pass | None:
    """The scan's blocks under a steady field, or None if the data show no other.

    A note says what was done, and `provenance` gets the course of the field.
    """
    scan = survey.scan
    if find_region(torch.tensor((scan.reference or scan).mask)) is None:
        return None
    possible = _possible_shots(scan)
    for axis, shots in possible:
        search = _Search(survey, store, shots, axis)
        looks = search.first_looks() if shots.max() >= _FEWEST_SHOTS else []
        swing = any(map(swings, looks))
        # Eddy currents shift echoes along the readout, so a drift needs that axis to be known.
        if not (swing or (len(possible) == 1 and any(map(may_drift, looks)))):
            continue
        if offsets := search.of_volume(swing) if scan.is_3d else search.of_each_slice(swing, jobs):
            _record(offsets, scan, findings, provenance)
            return _corrected(scan, shots, offsets)
    return None


def _possible_shots(scan: Scan) -> list[tuple[int | None, np.ndarray]]:
    """The readout's axis with the shots, as in `Scan`; two such if an array leaves the axis open.

    One plane of a 3D scan has none, since a single sample in each coil is too little to go by.
    """
    axes: list[int | None] = [readout_axis_of(scan)]
    if scan.shots is not None:
        return [(axes[0], np.where(scan.mask, scan.shots, -1))]
    if axes == [None] and not scan.is_3d:
        axes = [0, 1] if scan.mask.mean() >= FULLY_SAMPLED else []
    found = []
    for axis in axes:
        readouts = scan.mask if axis is None else np.max(scan.mask, axis + 1, keepdims=True)
        # Echoes that share a mask share their shots. Otherwise each readout counts as one.
        readouts = readouts[:1] if (readouts == readouts[0]).all() else readouts
        numbers = readouts.cumsum().reshape(readouts.shape) - 1
        found.append((axis, np.where(scan.mask, numbers, -1)))
    return found


@dataclass(frozen=True)
class _Search:
    """The search for the offsets of these `shots`. `axis` is the readout's; None in a 3D scan."""

    survey: Survey
    store: SliceStore
    shots: np.ndarray
    axis: int | None

    def first_looks(self) -> list[FirstLook]:
        """At a part of a few slices. This is all that a steady scan pays."""
        chosen, grid = self._spread(_FIRST_SLICES), self._strip(_WIDTH)
        groups = [chosen] if self.axis is None else [[index] for index in chosen]
        with torch_threads(1), torch.no_grad():
            return [first_look(self._data(each, grid, _FIRST_COILS), grid) for each in groups]

    def of_volume(self, swing: bool) -> dict[int, np.ndarray]:
        """The offsets `(shot,)` in Hz by slice, as a polynomial along the readout."""
        chosen, matrix = self._spread(_SLICES), self.survey.scan.matrix
        # Beyond the outermost of those slices, the polynomial is not to be trusted.
        ends = (chosen[0], chosen[-1] + 1e-3)
        along = np.interp(np.arange(self.survey.scan.slices), ends, (-1, 1))
        profiles = np.polynomial.legendre.legvander(along, min(len(chosen) // 3, 2)).T
        data = replace(
            self._data(chosen, matrix), profiles=torch.tensor(profiles[:, chosen]).float()
        )
        grids = dict.fromkeys(self._grid(0, side, side) for side in (_GRID, max(matrix)))
        courses = _SearchJob(self._strip(2 * _WIDTH), list(grids), swing)(data)
        return {} if courses is None else dict(enumerate((profiles.T @ courses).astype(np.float32)))

    def of_each_slice(self, swing: bool, jobs: int | None) -> dict[int, np.ndarray]:
        """The offsets `(shot,)` in Hz of those slices that show any, as each has its own shots."""
        every, matrix = sorted(self.survey.transforms), self.survey.scan.matrix
        grid = self._grid(self.axis, _GRID, max(matrix))
        job = _SearchJob(self._strip(2 * _WIDTH), [grid], swing)
        with open_pool(None, len(every), "cpu", jobs) as pool:
            done = dict(pool.run(job, ((n, self._data([n], grid)) for n in every)))
        return {n: found[0] for n, found in sorted(done.items()) if isinstance(found, np.ndarray)}

    def _strip(self, width: int) -> tuple[int, int]:
        """A centre of k-space that is long where the scan advances slowly, and narrow across."""
        acquired = self.shots >= 0
        order = self.shots[acquired] - self.shots[acquired].mean()
        places = zip(acquired.nonzero()[1:], acquired.shape[1:], strict=True)
        fast = int(np.argmin([abs(order @ at) / size for at, size in places]))
        return self._grid(fast if self.axis is None else self.axis, width, _LENGTH)

    def _grid(self, along: int | None, length: int, across: int) -> tuple[int, int]:
        """At most `length` samples `along` one axis, and at most `across` along the other."""
        y, z = (
            min(size, length if axis == along else across)
            for axis, size in enumerate(self.survey.scan.matrix)
        )
        return y, z

    def _spread(self, count: int) -> list[int]:
        """Slices that lie evenly over the signal, and so leave out the faint ones at the ends."""
        every = sorted(self.survey.transforms)
        total = np.cumsum([float(self.survey.centres[index][0].norm()) for index in every])
        chosen = np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count)
        return [every[place] for place in np.unique(chosen)]

    def _data(self, slices: Sequence[int], grid: tuple[int, int], most: int = _COILS) -> Shots:
        """The central `grid` of these slices, in their strongest coils."""
        scan = self.survey.scan
        coils = min(most, max(len(self.survey.transforms[index]) for index in slices))
        kspace = torch.stack([self.store.centre(index, grid, coils) for index in slices])
        calibration = None
        if scan.reference is not None:
            centres = [self.survey.centres[index][:, :coils] for index in slices]
            padded = [
                torch.nn.functional.pad(x, (0, 0, 0, 0, 0, coils - x.shape[1])) for x in centres
            ]
            calibration = torch.stack(padded)
        shots = resize_centred(torch.tensor(self.shots).long() + 1, grid) - 1
        times, count = torch.tensor(scan.echo_times).float(), int(self.shots.max()) + 1
        return Shots(kspace, shots, count, times, torch.ones(1, len(slices)), calibration)


@dataclass(frozen=True)
class _SearchJob:
    """From `Shots` to their `(course, shot)` offsets in Hz; None if they are too small to mend.

    Attributes:
        strip: The part of k-space in which a drift is looked for.
        grids: As in `find_courses`.
        swings: Whether the first look showed a swing. If not, only a drift is mended.
    """

    strip: tuple[int, int]
    grids: list[tuple[int, int]]
    swings: bool

    def __call__(self, data: Shots) -> np.ndarray | None:
        with torch_threads(1), torch.no_grad():  # the same result on any number of cores
            ramp, drift = find_drift(data, self.strip)
            if not ((drifts := drift > LEAST_DRIFT) or self.swings):
                return None
            steadied = replace(data, kspace=data.corrected(ramp * drifts))
            courses, swing = find_courses(steadied, self.grids, self.swings, drifts)
        return (courses + ramp * drifts).numpy() if drifts or swing > LEAST_SWING else None


def _corrected(scan: Scan, shots: np.ndarray, offsets: dict[int, np.ndarray]) -> Pass:
    hz = np.zeros((shots.max() + 1, scan.slices), np.float32)
    hz[:, list(offsets)] = np.stack(list(offsets.values()), 1)
    radians_per_hz = -2 * np.pi * np.asarray(scan.echo_times, np.float32)

    def steadied(block: Block) -> Block:
        own = hz[shots.flat[block.positions], block.first_slice :][:, : block.data.shape[2]]
        angles = own * radians_per_hz[block.positions // shots[0].size, None]
        return replace(block, data=block.data * phasor(angles)[:, None])

    return changed(scan.blocks, steadied)


def _record(
    offsets: dict[int, np.ndarray], scan: Scan, findings: Findings, provenance: dict[str, Any]
) -> None:
    """Notes what was mended, and keeps the course in the middle slice for the report."""
    course = offsets[sorted(offsets)[len(offsets) // 2]]
    step = -(-len(course) // _MOST_POINTS)
    provenance["FieldCourse"] = {
        "Hz": np.round(course[::step].astype(float), 2).tolist(),
        "SecondsPerPoint": scan.shot_seconds and scan.shot_seconds * step,
    }
    some = [] if scan.is_3d or scan.slices == 1 else list(offsets)
    findings.note(
        "field-changes-mended",
        f"the field changed by {np.ptp(np.percentile(course, (2, 98))):.1f} Hz during the scan"
        f"{f' of slice(s) {listed(some)}' if some else ''}, as with breathing or drift, and each "
        "shot was corrected for that",
        slices=some,
    )
