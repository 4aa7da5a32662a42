"""Everything one run leaves in its output folder."""

import glob
import re
import sys
from pathlib import Path

from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.io.output import bids
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.nifti import SCANNER_SPACE, file_names, write_maps, written_echoes
from admm_t2star.report.page import render_report

_EXTENSION = re.compile(r"(\.nii\.gz|\.[A-Za-z0-9]{1,4})$")
# The end of a BIDS name that marks one echo's image; the maps come from all of them.
_ONE_ECHO = re.compile(r"_echo-\d+(_part-[a-z]+)?_(MEGRE|T2starw)$")


class RunOutput:
    """Made before the work starts, so that an output in the way is refused at once.

    Args:
        folder: The output folder.
        source: The input, which names the files.
        subject: A BIDS label, for the layout of a derivative data set.
        overwrite: Whether earlier results may be replaced.
        echoes: How many echoes will be written, in place of an earlier run's; None leaves those.
        extras: Further files that the caller adds with `write`.
    """

    def __init__(
        self,
        folder: Path,
        source: Path,
        subject: str | None,
        overwrite: bool,
        echoes: int | None = 0,
        extras: tuple[str, ...] = (),
    ) -> None:
        self._title, self._is_bids = source.name, subject is not None
        stem = _ONE_ECHO.sub("", _EXTENSION.sub("", source.name)) or "scan"
        self.prefix = stem if subject is None else bids.subject_prefix(subject)
        self.report = Path(self.prefix).parent.parent / "report.html"
        numbers = set()
        if echoes is not None:
            numbers = {*range(1, echoes + 1), *written_echoes(folder / self.prefix)}
        patterns = map(glob.escape, [*file_names(self.prefix, numbers), str(self.report), *extras])
        self._files = OutputFolder(folder, Path(self.prefix).name, patterns, overwrite)
        self.work = folder / ".partial"

    def write(
        self,
        maps: Maps,
        scan: Scan | None,
        extras: dict[str, bytes] | None = None,
        space: int = SCANNER_SPACE,
    ) -> None:
        with self._files.publish() as staging:
            write_maps(maps, staging / self.prefix, space)
            page = render_report(maps, scan, self._title)
            (staging / self.report).write_text(page, encoding="utf-8", errors="replace")
            for name, content in (extras or {}).items():
                (staging / name).write_bytes(content)
            if self._is_bids:
                bids.describe_dataset(self._files.folder)
        for note in maps.notes:
            print(f"admm-t2star: note: {note}", file=sys.stderr)
