"""The report's section on labelled regions: their statistics, and their decays with the fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.report.charts import chart
from admm_t2star.report.layout import paragraph, section, table

# The regions of one chart, and of the page, which must stay small.
_PER_CHART, _MOST_REGIONS = 5, 250


def regions_section(maps: Maps, outputs: ModelOutputs, rows: Sequence[Mapping[str, str]]) -> str:
    """`rows` are those of the table that is written beside the maps."""
    shown = [
        (row, row.suffix.removesuffix("map"))
        for row in outputs.rows_of(maps)
        if row.title and row.kind != "signal" and f"{row.suffix.removesuffix('map')}_sd" in rows[0]
    ]
    header = ["Label", "Voxels", "In tissue"]
    lines = [[row["label"], row["voxels"], row["tissue_voxels"]] for row in rows[:_MOST_REGIONS]]
    for output, name in shown:
        units = {"s": "ms", "percent": "%", "arbitrary": ""}.get(output.units, output.units)
        header.append(f"{output.title}, {units}".rstrip(", "))
        for line, row in zip(lines, rows, strict=False):
            values = (row[f"{name}_{kind}"] for kind in ("mean", "sd", "median"))
            mean, sd, median = (_number(x, 1e3 if output.units == "s" else 1) for x in values)
            brief = output.kind in ("interval", "residual", "field") or mean == "n/a"
            line.append(mean if brief else f"{mean} ± {sd} ({median})")
    legend = "Means, with the standard deviation and (the median). The table's file has more."
    if len(rows) > _MOST_REGIONS:
        legend += f" These are the first {_MOST_REGIONS} of its {len(rows)} regions."
    return section("Regions", paragraph(legend) + table(header, lines) + _decays(maps))


def fit_caption(maps: Maps) -> str:
    """What the dots and lines of a chart of decays are."""
    corrected = "DephasingCorrection" in maps.provenance
    return "echoes (dots) and fit (lines)" + ", before dephasing was corrected" * corrected


def _decays(maps: Maps) -> str:
    decays, times, charts = list(maps.region_decays.items())[:_MOST_REGIONS], maps.echo_times, ""
    labels = ("echo time, ms", f"Mean signal of each region: {fit_caption(maps)}")
    for start in range(0, len(decays), _PER_CHART):
        group = decays[start : start + _PER_CHART]
        curves = {f"Label {label}": decay.fit for label, decay in group}
        dots = [(1e3 * times, decay.echoes) for _, decay in group]
        across = np.linspace(times[0], times[-1], len(group[0][1].fit))
        charts += chart(1e3 * across, curves, labels, dots=dots)
    return charts


def _number(cell: str, factor: float) -> str:
    """To three digits."""
    return cell if cell == "n/a" else f"{float(f'{factor * float(cell):.3g}'):g}"
