"""Everything one run leaves in its output folder."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.io.output import bids
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.nifti import (
    SCANNER_SPACE,
    file_names,
    write_maps,
    written_echoes,
    written_maps,
)
from admm_t2star.io.output.regions import SUFFIX as REGIONS
from admm_t2star.io.output.regions import is_regions_table, regions_table
from admm_t2star.io.output.tables import read_tsv
from admm_t2star.report.page import render_report

_EXTENSION = re.compile(r"(\.nii\.gz|\.[A-Za-z0-9]{1,4})$")
# The end of a BIDS name that marks one echo's image; the maps come from all of them.
_ONE_ECHO = r"_echo-\d+(_part-[a-z]+)?_(MEGRE|T2starw|{})$"


class MapFiles:
    """The maps, report and table of one scan, which appear together.

    It is made before the work starts, so that an output in the way is refused at once.

    Args:
        outputs: The maps of the signal model.
        folder: The output folder.
        prefix: The start of the maps' names, relative to the folder.
        report: The report's path, relative to the folder.
        title: The report's title.
        overwrite: Whether earlier results may be replaced.
        echoes: How many echoes will be written, in place of an earlier run's; None leaves those.
        extras: Further files that the caller adds.
    """

    def __init__(
        self,
        outputs: ModelOutputs,
        folder: Path,
        prefix: str,
        report: Path,
        title: str,
        overwrite: bool,
        echoes: int | None,
        extras: tuple[str, ...] = (),
    ) -> None:
        self.folder, self.prefix, self.report, self._title = folder, prefix, report, title
        self._outputs, numbers = outputs, set()
        if echoes is not None:
            numbers = {*range(1, echoes + 1), *written_echoes(folder / prefix, outputs)}
        names = [*file_names(prefix, outputs, numbers), str(report), *extras]
        names += [str(Path(prefix).with_name(name)) for name in written_maps(folder / prefix)]
        if is_regions_table(folder / f"{prefix}{REGIONS}"):
            names.append(f"{prefix}{REGIONS}")
        patterns = map(glob.escape, dict.fromkeys(names))
        self._files = OutputFolder(folder, Path(prefix).name, patterns, overwrite)

    @contextmanager
    def publish(
        self, maps: Maps, scan: Scan | None, space: int, labels: np.ndarray | None
    ) -> Iterator[Path]:
        """Yields a folder with the files, to which the caller may add; then moves them in.

        Args:
            maps: Volumes of three dimensions.
            scan: None for a fit of images.
            space: The NIfTI code of the maps' affine.
            labels: Regions on the grid of the maps, for a table of their statistics.
        """
        with self._files.publish() as staging:
            write_maps(maps, self._outputs, staging / self.prefix, space)
            rows = []
            if labels is not None:
                table = regions_table(maps, self._outputs, labels)
                (staging / f"{self.prefix}{REGIONS}").write_text(table)
                rows = read_tsv(table.splitlines())
            page = render_report(maps, self._outputs, scan, self._title, rows)
            (staging / self.report).write_text(page, encoding="utf-8", errors="replace")
            yield staging


class RunOutput(MapFiles):
    """The files of one command, which are named after its input or its subject.

    Args:
        outputs, folder, overwrite, echoes, extras: As for `MapFiles`.
        source: The input, which names the files.
        subject: A BIDS label, for the layout of a derivative data set.
        regions: Labels on the grid of the maps, for a table of their statistics.
    """

    def __init__(
        self,
        outputs: ModelOutputs,
        folder: Path,
        source: Path,
        subject: str | None,
        overwrite: bool,
        echoes: int | None = 0,
        extras: tuple[str, ...] = (),
        regions: np.ndarray | None = None,
    ) -> None:
        self._is_bids, self.regions, self.work = subject is not None, regions, folder / ".partial"
        name = _EXTENSION.sub("", source.name)
        stem = re.sub(_ONE_ECHO.format(outputs.echo_suffix), "", name) or "scan"
        prefix = stem if subject is None else bids.subject_prefix(subject)
        report = Path(prefix).parent.parent / "report.html"
        extras += () if regions is None else (f"{prefix}{REGIONS}",)
        super().__init__(outputs, folder, prefix, report, source.name, overwrite, echoes, extras)

    def write(
        self,
        maps: Maps,
        scan: Scan | None,
        extras: dict[str, bytes] | None = None,
        space: int = SCANNER_SPACE,
    ) -> None:
        with self.publish(maps, scan, space, self.regions) as staging:
            for name, content in (extras or {}).items():
                (staging / name).write_bytes(content)
            if self._is_bids:
                bids.describe_dataset(self.folder)
