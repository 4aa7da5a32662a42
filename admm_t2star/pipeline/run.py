"""A whole reconstruction: survey, spill, solve each slice, gather."""

import hashlib
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.protocol import Protocol
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.read import require_mappable
from admm_t2star.pipeline.executors import failure_reason, open_pool
from admm_t2star.pipeline.method import (
    FULLY_SAMPLED,
    Settings,
    choose_device,
    choose_method,
    idle_options,
)
from admm_t2star.pipeline.partial import FinishedSlices, slices_folder
from admm_t2star.pipeline.signals.exponential import ExponentialTreatment
from admm_t2star.pipeline.slices import read_slices
from admm_t2star.pipeline.survey import Survey, survey_scan
from admm_t2star.pipeline.volume import Volume
from admm_t2star.pipeline.worker import SliceJob


class Progress:
    """Hears how a run is going; this one stays silent."""

    def start(self, total: int, done: int) -> None:
        """The slices to solve, and how many of them an earlier run finished."""

    def advance(self) -> None:
        """One more slice has ended."""

    def iteration(self, row: dict[str, float]) -> None:
        """An exact solver on this machine has ended an iteration."""


@dataclass(frozen=True)
class Outcome:
    """The maps, and the partial run that can go once they are safely stored."""

    maps: Maps
    partial: Path | None


def is_fully_sampled(scan: Scan) -> bool:
    return scan.trajectory is None and sampling_rate(scan) >= FULLY_SAMPLED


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
    scan: Scan, settings: Settings, work: Path | None = None, progress: Progress | None = None
) -> Outcome:
    """Reconstruct a scan. With a `work` folder, finished slices are kept there for resuming."""
    require_mappable(scan)
    assert scan.echo_times is not None
    progress = progress or Progress()
    full = is_fully_sampled(scan)
    method = choose_method(settings, full)
    method = replace(
        method, treatment=ExponentialTreatment(frequency=scan.frequency, slices=scan.slices)
    )
    device = settings.device
    if settings.scheduler is None:
        device = choose_device(device)
        method = replace(method, stopping=replace(method.stopping, observer=progress.iteration))
    retained = settings.retained_signal or method.retained_signal
    survey = survey_scan(scan, retained)
    options = {
        "Crop": settings.crop,
        "RetainedSignal": retained,
        "Echoes": settings.keep_echoes,
    }
    volume = Volume(
        scan.slices,
        scan.matrix,
        scan.geometry,
        scan.echo_times,
        survey.scale,
        undersampled=not full,
        noise=survey.noise,
        expectation=method.treatment.expectation,
    )

    folder, partial, remaining = None, None, sorted(survey.transforms)
    if work is not None and scan.slices > 1:
        work.mkdir(parents=True, exist_ok=True)
        identity = [survey.digest, _maps_digest(scan), scan.echo_times.tolist(), options]
        folder = slices_folder(work, [*identity, method.describe()])
        partial = FinishedSlices(folder)
        for index in list(remaining):
            result = partial.load(index)
            # The reference's slices of version 1 lack their uncertainty, and are quick to redo.
            if result and (method.name != "reference" or "uncertainty" in result.images):
                volume.add(index, result, _gain(scan, survey, index))
                remaining.remove(index)

    job = SliceJob(method, settings.crop, settings.keep_echoes, device)
    with (
        open_pool(settings.scheduler, len(survey.transforms), device) as pool,
        closing(read_slices(scan, survey, remaining, work if partial else None)) as slices,
    ):
        progress.start(len(survey.transforms), len(survey.transforms) - len(remaining))
        for index, outcome in pool.run(job, zip(remaining, slices, strict=True)):
            if isinstance(outcome, InputError) and len(survey.transforms) == 1:
                raise outcome
            if isinstance(outcome, BaseException):
                volume.failed[index] = failure_reason(outcome)
            else:
                if partial is not None:
                    partial.save(index, outcome)
                volume.add(index, outcome, _gain(scan, survey, index))
            progress.advance()

    rate = sampling_rate(scan)
    warnings = [*scan.warnings, *survey.warnings, *idle_options(settings, method)]
    if method.protocol and (
        differences := method.protocol.differences(protocol_of(scan, survey, rate))
    ):
        warnings.append(
            f"the weights were tuned for another protocol ({'; '.join(differences)}); "
            "check the maps, or tune for this one with `admm-t2star train`"
        )
    provenance = {
        **method.describe(),
        "Options": options,
        "Overrides": scan.overrides,
        "InputFormat": scan.format,
        "SamplingRate": rate,
        "RelativeNoise": survey.noise,
        "VirtualCoils": max(len(matrix) for matrix in survey.transforms.values()),
        "SkippedReadouts": scan.skipped,
        "EmptySlices": [index for index in range(scan.slices) if index not in survey.transforms],
    }
    maps = volume.maps(warnings, provenance)
    maps = method.treatment.finish(maps, volume.results, scan.geometry.axes.index(0))
    return Outcome(maps, None if volume.failed else folder)


def _gain(scan: Scan, survey: Survey, index: int) -> np.ndarray | float:
    """The norm of the user's sensitivities in a slice's virtual coils."""
    if scan.maps is None:
        return 1.0
    transform = survey.transforms[index].resolve_conj().numpy().astype(np.complex64)
    return np.linalg.norm(np.tensordot(transform, scan.maps(index), 1), axis=0)


def _maps_digest(scan: Scan) -> str:
    digest = hashlib.sha256()
    for index in range(scan.slices):
        digest.update(b"" if scan.maps is None else scan.maps(index).tobytes())
    return digest.hexdigest()
