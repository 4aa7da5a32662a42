"""The self-contained HTML report of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.data.scan import Scan
from admm_t2star.report.charts import chart
from admm_t2star.report.graphics import GREY, picture
from admm_t2star.report.layout import document, facts, paragraph, section
from admm_t2star.report.panels import MapPanels
from admm_t2star.report.planes import Planes
from admm_t2star.report.regions import fit_caption, regions_section
from admm_t2star.report.slider import slider, stacks
from admm_t2star.report.verdict import run_verdict

# Bytes for the main pictures, and for the others; the page stays below 10 MB.
_MAIN_BUDGET, _OTHER_BUDGET = 6_500_000, 1_600_000


def render_report(
    maps: Maps,
    outputs: ModelOutputs,
    scan: Scan | None,
    title: str,
    regions: Sequence[Mapping[str, str]] = (),
) -> str:
    """The page for `maps` of three dimensions.

    `scan` is None for a fit of images, and `regions` are the rows of the table of `--regions`.
    """
    shape, panels = maps.r2star.shape, MapPanels(maps, outputs)
    axis = min((2, 1, 0), key=shape.__getitem__) if scan is None else scan.geometry.axes.index(0)
    settings = {"Size": shape, "EchoTime": maps.echo_times.tolist(), **maps.provenance}
    course = settings.pop("FieldCourse", None)
    curves = _decay_curves(maps) + _convergence(maps)
    return document(
        title,
        [
            run_verdict(maps, outputs, panels.tissue, shape[axis]),
            _slices(maps, panels, axis),
            _cross_sections(maps, panels, axis) if shape[axis] > 1 else "",
            regions_section(maps, outputs, regions) if regions else "",
            section("Decay and convergence", curves) if curves else "",
            _field_course(course) if course and course["Hz"] else "",
            "" if scan is None else section("Sampling", _sampling(scan)),
            section("Settings", facts(settings)),
        ],
    )


def _slices(maps: Maps, panels: MapPanels, axis: int) -> str:
    planes = Planes.across(axis, maps.affine, maps.voxel_size)
    main, others = panels.cut(planes)
    slices, start = range(maps.r2star.shape[axis]), panels.middle(axis)
    marks: dict[int, list[str]] = {}
    for finding in maps.findings:
        for index in finding.slices if finding.level == "warning" else ():
            marks.setdefault(index, []).append(finding.code)
    marks = {index: marks[index] for index in slices if index in marks}
    legend = "The pictures, unlike the files, show only the tissue mask; grey ones show air too."
    content = [
        paragraph(f"{legend} {planes.bearings}{'.' * bool(planes.bearings)}"),
        slider(slices, start, marks),
        *stacks(main, slices, start, planes.aspect, _MAIN_BUDGET, list(marks)),
        *stacks(others, slices, start, planes.aspect, _OTHER_BUDGET, list(marks)),
    ]
    return section("Maps", "".join(content), "large")


def _cross_sections(maps: Maps, panels: MapPanels, slice_axis: int) -> str:
    """Slices are solved apart, so one that went wrong shows here as a stripe."""
    content = ""
    for axis in sorted({0, 1, 2} - {slice_axis}):
        planes = Planes.across(axis, maps.affine, maps.voxel_size)
        index = panels.middle(axis)
        for panel in panels.cut(planes)[0]:
            label = f"{panel.name} at {index} of axis {axis}. {planes.bearings}"
            image = panel.image(index)
            content += picture(image, panel.limits, panel.palette, label.strip(), planes.aspect)
    return section("Across the slices, in the same colours", content)


def _decay_curves(maps: Maps) -> str:
    if maps.decay_samples is None:
        return ""
    times, curves = maps.echo_times, maps.decay_fits
    if curves:
        times = np.linspace(times[0], times[-1], len(next(iter(curves.values()))))
    else:
        fitted = maps.decay_samples[:, :2]
        curves = {f"R2* = {rate:.1f} /s": s0 * np.exp(-rate * times) for rate, s0 in fitted}
    dots = [(1e3 * maps.echo_times, measured) for measured in maps.decay_samples[:, 2:]]
    labels = ("echo time, ms", f"Signal of three tissue voxels: {fit_caption(maps)}")
    return chart(1e3 * times, curves, labels, dots=dots)


def _convergence(maps: Maps) -> str:
    series = {name.replace("_", " "): np.array(values) for name, values in maps.history.items()}
    if not series:
        return ""
    steps = np.arange(1, len(next(iter(series.values()))) + 1)
    state = {None: "unrolled", True: "converged", False: "not converged"}
    objective = series.pop("objective", None)
    label = f"Relative residuals of one slice ({state[maps.converged]})"
    charts = chart(steps, series, ("iteration", label), logarithmic=True)
    if objective is not None:
        charts += chart(steps, {"objective": objective}, ("iteration", "Objective"), True)
    return charts


def _field_course(course: Mapping[str, Any]) -> str:
    hertz, seconds = np.array(course["Hz"], float), course.get("SecondsPerPoint")
    if seconds:
        times, label = seconds * np.arange(len(hertz), dtype=float), "time, s"
    else:
        times, label = np.linspace(0, 100, len(hertz)), "% of the scan"
    caption = "The offset of the field in Hz, which was found from the data and taken out"
    return section("The field during the scan", chart(times, {"": hertz}, (label, caption)))


def _sampling(scan: Scan) -> str:
    masks = scan.mask
    if scan.trajectory is not None:
        masks = np.zeros((scan.echoes, *scan.matrix), bool)
        cells = np.floor((scan.trajectory + 0.5) * scan.matrix).astype(int)
        y, z = np.clip(cells, 0, np.subtract(scan.matrix, 1))[scan.mask].T
        masks[np.nonzero(scan.mask)[0], y, z] = True
    shown = {"First echo": masks[0], "Last echo": masks[-1], "Any echo": masks.any(0)}
    return "".join(
        picture(mask.astype(float), (0, 1), GREY, f"{name}: {mask.mean():.1%} of k-space")
        for name, mask in shown.items()
    )
