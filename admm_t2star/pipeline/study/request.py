"""What is asked of each scan of a study, and checksums that tell whether that has changed."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.bids.dataset import BidsScan
from admm_t2star.io.bids.sidecars import Sidecars
from admm_t2star.io.faults import reading
from admm_t2star.pipeline.fit.options import FitOptions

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
