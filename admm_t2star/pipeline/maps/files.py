"""Everything one run leaves in its output folder."""

import glob
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.io.output import bids
from admm_t2star.io.output.atomic import OutputFolder
from admm_t2star.io.output.nifti import (
    SCANNER_SPACE,
    file_names,
    water_fat_names,
    write_maps,
    written_by_signal_models,
    written_echoes,
    written_weightings,
)
from admm_t2star.io.output.regions import SUFFIX as REGIONS
from admm_t2star.io.output.regions import is_regions_table, regions_table
from admm_t2star.report.page import render_report

_EXTENSION = re.compile(r"(\.nii\.gz|\.[A-Za-z0-9]{1,4})$")
# The end of a BIDS name that marks one echo's image; the maps come from all of them.
_ONE_ECHO = re.compile(r"_echo-\d+(_part-[a-z]+)?_(MEGRE|T2starw)$")


class MapFiles:
    """The maps, report and table of one scan, which appear together.

    It is made before the work starts, so that an output in the way is refused at once.

    Args:
        folder: The output folder.
        prefix: Of the maps' names, relative to the folder.
        report: The report's path, likewise.
        title: The report's title.
        overwrite: Whether earlier results may be replaced.
        echoes: How many echoes will be written, in place of an earlier run's; None leaves those.
        extras: Further files that the caller adds.
        water_fat: Whether the maps will be those of water and fat.
    """

    def __init__(
        self,
        folder: Path,
        prefix: str,
        report: Path,
        title: str,
        overwrite: bool,
        echoes: int | None,
        extras: tuple[str, ...] = (),
        water_fat: bool = False,
    ) -> None:
        self.folder, self.prefix, self.report, self._title = folder, prefix, report, title
        numbers = set()
        if echoes is not None:
            numbers = {*range(1, echoes + 1), *written_echoes(folder / prefix)}
        names = [*file_names(prefix, numbers), str(report), *extras]
        names += water_fat_names(prefix) if water_fat else []
        earlier = (*written_weightings(folder / prefix), *written_by_signal_models(folder / prefix))
        names += [str(Path(prefix).with_name(name)) for name in earlier]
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
            maps: Of three dimensions.
            scan: None for a fit of images.
            space: The NIfTI code of the maps' affine.
            labels: Regions on the grid of the maps, for a table of their statistics.
        """
        with self._files.publish() as staging:
            write_maps(maps, staging / self.prefix, space)
            page = render_report(maps, scan, self._title)
            (staging / self.report).write_text(page, encoding="utf-8", errors="replace")
            if labels is not None:
                (staging / f"{self.prefix}{REGIONS}").write_text(regions_table(maps, labels))
            yield staging


class RunOutput(MapFiles):
    """The files of one command, which are named after its input or its subject.

    Args:
        folder, overwrite, echoes, extras, water_fat: As for `MapFiles`.
        source: The input, which names the files.
        subject: A BIDS label, for the layout of a derivative data set.
        regions: Labels on the grid of the maps, for a table of their statistics.
    """

    def __init__(
        self,
        folder: Path,
        source: Path,
        subject: str | None,
        overwrite: bool,
        echoes: int | None = 0,
        extras: tuple[str, ...] = (),
        regions: np.ndarray | None = None,
        water_fat: bool = False,
    ) -> None:
        self._is_bids, self.regions, self.work = subject is not None, regions, folder / ".partial"
        stem = _ONE_ECHO.sub("", _EXTENSION.sub("", source.name)) or "scan"
        prefix = stem if subject is None else bids.subject_prefix(subject)
        report = Path(prefix).parent.parent / "report.html"
        extras += () if regions is None else (f"{prefix}{REGIONS}",)
        super().__init__(folder, prefix, report, source.name, overwrite, echoes, extras, water_fat)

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
        for note in maps.notes:
            print(f"admm-t2star: note: {note}", file=sys.stderr)
