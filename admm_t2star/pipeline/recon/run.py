"""A whole reconstruction: survey, sort by slice, mend, solve each slice, gather."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps, with_findings
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.data.protocol import Protocol
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.read import require_mappable
from admm_t2star.parallel.executors import Workers, failure_reason, open_pool
from admm_t2star.pipeline.maps.dephasing import Voxels, treat_dephasing
from admm_t2star.pipeline.maps.regions import RegionVoxels
from admm_t2star.pipeline.maps.slice_result import SliceResult
from admm_t2star.pipeline.maps.volume import Volume
from admm_t2star.pipeline.models.magnitudes import fitted_magnitudes
from admm_t2star.pipeline.models.mapping import SignalMapping, SolvedSlices, mapping_of
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.digests import maps_digest
from admm_t2star.pipeline.recon.mend.run import sorted_scan
from admm_t2star.pipeline.recon.method import (
    FULLY_SAMPLED,
    Settings,
    check_options,
    choose_device,
    choose_method,
)
from admm_t2star.pipeline.recon.partial import FinishedSlices, slices_folder
from admm_t2star.pipeline.recon.slice_store import SliceStore
from admm_t2star.pipeline.recon.slices import slice_data
from admm_t2star.pipeline.recon.survey import Survey
from admm_t2star.pipeline.recon.worker import SliceJob, slice_bytes


@dataclass(frozen=True)
class Outcome:
    """The maps, and the partial run that can go once they are safely stored."""

    maps: Maps
    partial: Path | None


def is_fully_sampled(scan: Scan) -> bool:
    return scan.trajectory is None and sampling_rate(scan) >= FULLY_SAMPLED


def outputs_of(scan: Scan, settings: Settings) -> ModelOutputs:
    """The maps that `run_scan` will make. Only a weights file has to be opened to tell."""
    if settings.signal is None and settings.weights is not None:
        return choose_method(settings, is_fully_sampled(scan)).mapping.outputs
    return mapping_of(settings.signal).outputs


def sampling_rate(scan: Scan) -> float:
    """The fraction of the Cartesian grid's cells that an echo has samples in."""
    if scan.trajectory is None:
        return float(scan.mask.mean()) * scan.coverage
    cells = np.round(scan.trajectory * scan.matrix) @ [1, 1j]  # sorts far sooner than pairs
    counts = [len(np.unique(at[kept])) for at, kept in zip(cells, scan.mask, strict=True)]
    return float(np.mean(counts) / np.prod(scan.matrix))


def protocol_of(scan: Scan, survey: Survey, rate: float) -> Protocol:
    assert scan.echo_times is not None
    return Protocol.of_scan(
        scan.echo_times, rate, scan.coils, survey.noise, scan.trajectory is None
    )


def run_scan(
    scan: Scan,
    settings: Settings,
    work: Path | None = None,
    progress: Progress | None = None,
    labels: np.ndarray | None = None,
) -> Outcome:
    """Reconstruct a scan. With a `work` folder, finished slices are kept there for resuming.

    `labels` are regions on the grid of the maps, whose decays are kept.
    """
    require_mappable(scan)
    assert scan.echo_times is not None
    progress = progress or Progress()
    full = is_fully_sampled(scan)
    findings = Findings(scan.findings)
    method = choose_method(settings, full).for_scan(settings.signal, scan, findings)
    device = settings.device
    if settings.scheduler is None:
        device = choose_device(device)
    if settings.scheduler is None and scan.slices == 1:  # those of a volume run in other processes
        method = replace(method, stopping=replace(method.stopping, observer=progress.iteration))
    retained = settings.retained_signal or method.retained_signal
    options = {"Crop": settings.crop, "RetainedSignal": retained, "Echoes": settings.keep_echoes}
    regions = RegionVoxels(labels, scan.geometry, scan.matrix, settings.keep_echoes)
    job = SliceJob(method, settings.crop, settings.keep_echoes or labels is not None, device)
    work = work if scan.slices > 1 else None
    # No folder is made yet, as the second pass may still find that the file is damaged.
    on_its_disk = work and next(path for path in (work, *work.parents) if path.exists())
    # With a cluster, this machine may be a login node that others share.
    readers = settings.jobs or (1 if settings.scheduler else None)
    with ExitStack() as stack:
        ready = stack.enter_context(
            sorted_scan(scan, retained, settings.mend, on_its_disk, readers)
        )
        survey, store = ready.survey, ready.store
        findings.add([*survey.scan.findings, *survey.findings])
        check_options(settings, method, findings)
        count, memory = len(survey.transforms), slice_bytes(scan.echoes, survey.coils, scan.matrix)
        pool = stack.enter_context(
            open_pool(settings.scheduler, count, device, settings.jobs, memory)
        )
        volume = Volume(
            (scan.slices, *scan.matrix),
            scan.geometry,
            scan.echo_times,
            survey.scale,
            survey.noise,
            method.mapping.outputs,
            method.mapping.checks,
            undersampled=not full,
        )
        folder = None
        if work is not None:
            rest = [maps_digest(scan), scan.echo_times.tolist(), options, method.describe()]
            folder = slices_folder(work, [store.digest, *rest], lambda: [survey.digest, *rest])
        solved = _solve_slices(survey, store, pool, job, volume, regions, folder, progress)
        method.mapping.reconcile(solved, findings)

    rate = sampling_rate(scan)
    if method.protocol and (
        differences := method.protocol.differences(protocol_of(scan, survey, rate))
    ):
        findings.warn(
            "other-protocol",
            f"the weights were tuned for another protocol ({'; '.join(differences)})",
            "check the maps, or tune for this one with `admm-t2star train`",
        )
    provenance = {
        **scan.acquisition,
        **method.describe(),
        "Options": options | {"Mend": settings.mend},
        "Overrides": scan.overrides,
        "InputFormat": scan.format,
        "SamplingRate": rate,
        "RelativeNoise": survey.noise,
        "VirtualCoils": survey.coils,
        "SkippedReadouts": scan.skipped,
        "EmptySlices": [index for index in range(scan.slices) if index not in survey.transforms],
        **ready.provenance,
    }
    maps = volume.maps(provenance, findings)
    if maps.uncertainty is None:
        findings.note(
            "no-uncertainty",
            "there is no uncertainty map, as this method or these weights cannot give an honest "
            "one",
            "`admm-t2star evaluate` measures the error on a fully sampled scan",
        )
    maps = method.mapping.finish(maps, solved, findings)
    maps = regions.with_decays(maps, partial(fitted_magnitudes, method.mapping), survey.scale)
    voxels = Voxels.of(maps, scan.acquisition, scan.geometry.axes.index(0), scan.is_3d)
    outputs = method.mapping.outputs
    maps = treat_dephasing(maps, outputs, voxels, settings.correct_dephasing, findings)
    return Outcome(with_findings(maps, findings), None if volume.failed else folder)


def _solve_slices(
    survey: Survey,
    store: SliceStore,
    pool: Workers,
    job: SliceJob,
    volume: Volume,
    regions: RegionVoxels,
    folder: Path | None,
    progress: Progress,
) -> SolvedSlices:
    """Fill the volume, from the partial run in `folder` too."""
    scan, times = survey.scan, np.asarray(survey.scan.echo_times)
    partial, every = None if folder is None else FinishedSlices(folder), sorted(survey.transforms)
    results: dict[int, SliceResult] = {}

    def add(index: int, result: SliceResult) -> None:
        volume.add(index, regions.taken_from(index, result), _gain(scan, survey, index))
        results[index] = job.method.mapping.summary(result, times)

    def keep(index: int, result: SliceResult) -> None:
        if partial is not None:
            partial.save(index, result)
        add(index, result)

    for index in every:
        result = partial and partial.load(index)
        # The reference's slices of version 1 lack their uncertainty, and are quick to redo.
        if result and (job.method.name != "reference" or "uncertainty" in result.images):
            add(index, result)
    remaining = [index for index in every if index not in results]

    def solve(job: SliceJob, indices: Sequence[int]) -> Iterator[tuple[int, Any]]:
        return pool.run(job, ((n, slice_data(scan, survey, store, n)) for n in indices))

    progress.start(len(every), len(every) - len(remaining))
    for index, outcome in solve(job, remaining):
        if isinstance(outcome, InputError) and len(every) == 1:
            raise outcome
        if isinstance(outcome, BaseException):
            volume.failed[index] = failure_reason(outcome)
        else:
            keep(index, outcome)
        progress.advance()

    def solve_again(
        indices: Sequence[int], mapping: SignalMapping
    ) -> Iterator[tuple[int, SliceResult]]:
        outcomes = solve(replace(job, method=job.method.with_mapping(mapping)), indices)
        return (pair for pair in outcomes if isinstance(pair[1], SliceResult))

    return SolvedSlices(scan, results, solve_again, keep)


def _gain(scan: Scan, survey: Survey, index: int) -> np.ndarray | float:
    """The norm of the user's sensitivities in a slice's virtual coils."""
    if scan.maps is None:
        return 1.0
    transform = survey.transforms[index].resolve_conj().numpy().astype(np.complex64)
    return np.linalg.norm(np.tensordot(transform, scan.maps(index), 1), axis=0)
