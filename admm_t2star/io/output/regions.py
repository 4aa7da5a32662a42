"""The table of each map's statistics in each labelled region."""

from pathlib import Path

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.io.output.tables import tsv

SUFFIX = "_regions.tsv"
_COUNTS = ("label", "voxels", "mapped_voxels", "tissue_voxels")


def regions_table(maps: Maps, outputs: ModelOutputs, labels: np.ndarray) -> str:
    """A row for each label but 0, in the units of the maps' files.

    Statistics are over a region's voxels in the support, as the maps are empty elsewhere.

    Args:
        maps: Volumes of three dimensions.
        outputs: Which maps their signal model has.
        labels: Integers, shaped like a map.
    """
    marked = np.nonzero(labels)
    order = np.argsort(labels[marked], kind="stable")
    numbers, starts = np.unique(labels[marked][order], return_index=True)

    def by_region(volume: np.ndarray) -> list[np.ndarray]:
        return np.split(volume[marked][order], starts[1:])

    mapped = by_region(maps.support)
    tissue = by_region(maps.support if maps.tissue is None else maps.tissue)
    rows: list[dict[str, object]] = [
        dict(zip(_COUNTS, (number, len(inside), inside.sum(), good.sum()), strict=True))
        for number, inside, good in zip(numbers, mapped, tissue, strict=True)
    ]
    for output in (each for each in outputs.rows_of(maps) if each.kind != "mask"):
        name = output.suffix.removeprefix("desc-").removesuffix("map").removesuffix("_parameter")
        for row, values, inside in zip(rows, by_region(output.volume(maps)), mapped, strict=True):
            values = values[inside].astype(float)
            row[f"{name}_mean"] = values.mean() if len(values) else None
            row[f"{name}_median"] = np.median(values) if len(values) else None
            row[f"{name}_sd"] = values.std(ddof=1) if len(values) > 1 else None
    return tsv(rows)


def is_regions_table(path: Path) -> bool:
    """Whether this package wrote the file. A user's own table may have the same name."""
    try:
        with path.open("rb") as file:
            return "\t".join(_COUNTS).encode() in file.readline()
    except OSError:
        return False
