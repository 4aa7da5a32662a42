"""One scan of a study: what is asked of it, checksums that tell whether it is done, and its fit."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.maps import Maps
from admm_t2star.data.study import CHECK, FAILED, INCOMPLETE, NO_WARNINGS, ScanRecord
from admm_t2star.errors import InputError
from admm_t2star.io.bids.dataset import BidsScan
from admm_t2star.io.bids.sidecars import Sidecars
from admm_t2star.io.faults import reading
from admm_t2star.io.images.read import read_echo_images
from admm_t2star.io.output.atomic import atomic_file, was_interrupted
from admm_t2star.io.output.bids import raw_sources
from admm_t2star.io.output.records import read_record, record_name, record_text
from admm_t2star.io.output.regions import SUFFIX as REGIONS
from admm_t2star.parallel.executors import failure_reason
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.fit.run import fit_images
from admm_t2star.pipeline.maps.files import MapFiles

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
# A gzip file ends with the checksum and the length of all its content.
_GZIP_TRAILER = 8


@dataclass(frozen=True)
class Request:
    """The options of `fit`, for every scan.

    Attributes:
        fit: How the maps are fitted.
        echo_times: Seconds, in place of the sidecars'.
        regions: The path of a label image, in which an entity such as `{sub}` stands for its label.
    """

    fit: FitOptions
    echo_times: Sequence[float] | None = None
    regions: Path | None = None

    def checksum(self) -> str:
        times = None if self.echo_times is None else list(map(float, self.echo_times))
        return _checksum([self.fit.changes(), times, self.regions is not None])

    def labels_of(self, scan: BidsScan) -> Path | None:
        def label(match: re.Match[str]) -> str:
            if (found := scan.name.get(match[1])) is None:
                raise InputError(
                    f"--regions has {match[0]}, but the scan has no such entity; use those of its "
                    "name, such as {sub} and {ses}"
                )
            return found

        return None if self.regions is None else Path(_PLACEHOLDER.sub(label, str(self.regions)))

    def inputs_checksum(self, scan: BidsScan) -> str:
        """A checksum of the files' content, so that it survives a copy of the data set."""
        sidecars, labels = Sidecars(), self.labels_of(scan)
        images = [(path.name, _content(path), sidecars.of(path)) for path in scan.files]
        return _checksum([images, labels and _content(labels)])


def _content(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        if file.read(2) == b"\x1f\x8b":
            file.seek(max(path.stat().st_size - _GZIP_TRAILER, 0))
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checksum(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class ScanJob:
    """Brings one scan's output up to date. Its faults become its record, and stop no other scan.

    Attributes:
        derivatives: The output folder.
        request: The options.
        overwrite: Whether finished scans are fitted again.
    """

    derivatives: Path
    request: Request
    overwrite: bool

    def __call__(self, scan: BidsScan) -> tuple[ScanRecord, bool]:
        """The scan's record, and whether an earlier run had finished it."""
        path = self.derivatives / record_name(scan.label)
        earlier = read_record(path)
        if earlier is not None and not any(map(self._exists, earlier.files)):
            earlier = None
            path.unlink()
        try:
            return self._updated(scan, earlier)
        except InputError as error:
            reason = str(error)
        except MemoryError:
            reason = "out of memory; lower --jobs"
        except OSError:  # a fault of the output folder would meet every scan
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {failure_reason(error)}"
        failure = ScanRecord(prefix=scan.prefix, verdict=FAILED, messages=(reason,))
        if earlier is None:  # otherwise the record goes on describing the maps that are there
            with atomic_file(path) as draft:
                draft.write_text(record_text(failure))
        return failure, False

    def _updated(self, scan: BidsScan, earlier: ScanRecord | None) -> tuple[ScanRecord, bool]:
        inputs = self.request.inputs_checksum(scan)
        if earlier is not None and earlier.succeeded and not self.overwrite:
            is_whole = not was_interrupted(self.derivatives, scan.label)
            if is_whole and earlier.inputs != inputs:
                raise InputError(
                    "its files have changed since its maps were made; fit it again with "
                    f"--participant-label {scan.name.get('sub')} --overwrite"
                )
            if is_whole and all(map(self._exists, earlier.files)):
                return earlier, True
        return self._fitted(scan, inputs, self.overwrite or earlier is not None), False

    def _fitted(self, scan: BidsScan, inputs: str, overwrite: bool) -> ScanRecord:
        record_file = record_name(scan.label)
        report = Path(f"{scan.prefix}_report.html")
        table = () if self.request.regions is None else (f"{scan.prefix}{REGIONS}",)
        options = self.request.fit.for_suffix(scan.name.suffix)
        outputs = options.mapping.outputs
        output = MapFiles(
            outputs, self.derivatives, scan.prefix, report, scan.label, overwrite, None, table
        )
        subject = Path(scan.prefix).parts[0].removeprefix("sub-")
        if scan.name.get("sub") != subject:
            raise InputError(f"its files lie in the folder of sub-{subject}; move or rename them")
        images = read_echo_images(
            scan.files, self.request.echo_times, field_strength=options.field_strength
        )
        findings = Findings(images.findings)
        labels = images.read_labels(self.request.labels_of(scan), findings)
        images = replace(images, findings=tuple(findings))
        maps = fit_images(images, options, labels=labels)
        sources = {"Sources": raw_sources(scan.prefix, images.sources)}
        maps = replace(maps, provenance=maps.provenance | sources)
        with output.publish(maps, None, images.space, labels) as staging:
            files = sorted(
                p.relative_to(staging).as_posix() for p in staging.rglob("*") if p.is_file()
            )
            record = replace(
                _record(scan, maps),
                rate=outputs.rate,
                files=tuple(files),
                inputs=inputs,
                options=self.request.checksum(),
            )
            (staging / record_file).parent.mkdir()
            (staging / record_file).write_text(record_text(record))
        return record

    def _exists(self, name: str) -> bool:
        return (self.derivatives / name).exists()


def _record(scan: BidsScan, maps: Maps) -> ScanRecord:
    r2star = maps.r2star[maps.support if maps.tissue is None else maps.tissue]
    return ScanRecord(
        prefix=scan.prefix,
        verdict=INCOMPLETE if maps.failed_slices else CHECK if maps.warnings else NO_WARNINGS,
        messages=maps.warnings,
        codes=tuple(each.code for each in maps.findings if each.level == "warning"),
        median_r2star=round(float(np.median(r2star)), 3) if r2star.size else None,
        tissue_voxels=r2star.size,
    )
