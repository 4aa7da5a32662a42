"""The self-contained HTML report of one run."""

from collections.abc import Callable
from functools import partial

import numpy as np

from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.report.charts import chart
from admm_t2star.report.graphics import COOL, GREY, HEAT, SIGNED, after_black, picture
from admm_t2star.report.layout import document, facts, paragraph, section
from admm_t2star.report.navia import R2STAR, T2STAR
from admm_t2star.report.planes import Planes
from admm_t2star.report.scales import round_up
from admm_t2star.report.slider import Panel, slider, stacks
from admm_t2star.report.verdict import run_verdict

# Bytes for R2* with its uncertainty, and for the other maps; the page stays below 10 MB.
_MAIN_BUDGET, _OTHER_BUDGET = 6_800_000, 1_700_000
_ENOUGH_VOXELS = 100_000
# Lean tissue must stand out from the black of air.
_FAT = after_black(HEAT[1:])


def render_report(maps: Maps, scan: Scan | None, title: str) -> str:
    """The page for `maps` of three dimensions; `scan` is None for a fit of images."""
    shape = maps.r2star.shape
    shown = maps.tissue if maps.tissue is not None and maps.tissue.any() else maps.support
    tissue = _some_voxels(shown)
    axis = min((2, 1, 0), key=shape.__getitem__) if scan is None else scan.geometry.axes.index(0)
    settings = {"Size": shape, "EchoTime": maps.echo_times.tolist(), **maps.provenance}
    curves = _decay_curves(maps) + _convergence(maps)
    return document(
        title,
        [
            run_verdict(maps, tissue),
            _slices(maps, shown, tissue, axis),
            _cross_sections(maps, shown, tissue, axis) if shape[axis] > 1 else "",
            section("Decay and convergence", curves) if curves else "",
            "" if scan is None else section("Sampling", _sampling(scan)),
            section("Settings", facts(settings)),
        ],
    )


def _some_voxels(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of enough voxels of the mask for its percentiles."""
    step = max(int((np.count_nonzero(mask) / _ENOUGH_VOXELS) ** (1 / 3)), 1)
    return tuple(step * index for index in np.nonzero(mask[::step, ::step, ::step]))


def _middle(maps: Maps, tissue: tuple[np.ndarray, ...], axis: int) -> int:
    return int(np.median(tissue[axis])) if len(tissue[axis]) else maps.r2star.shape[axis] // 2


def _panels(
    maps: Maps, shown: np.ndarray, tissue: tuple[np.ndarray, ...], planes: Planes
) -> tuple[list[Panel], list[Panel]]:
    """R2* with its uncertainty and any fat fraction, and the other maps."""

    def top(values: np.ndarray, percentile: float, margin: float = 1) -> float:
        return round_up(
            margin * float(np.percentile(np.abs(values), percentile) if len(values) else 0)
        )

    def within(volume: np.ndarray) -> Callable[[int], np.ndarray]:
        return lambda index: planes.cut(volume, index) * planes.cut(shown, index)

    def t2star(index: int) -> np.ndarray:
        return np.float32(1e3) * planes.cut(shown, index) / planes.cut(maps.r2star, index).clip(1)

    def signal(name: str, volume: np.ndarray) -> Panel:
        limits = (0, top(maps.s0[tissue], 98))
        return Panel(name, partial(planes.cut, volume), limits, GREY, "units of the input")

    def parameter(name: str, volume: np.ndarray) -> Panel:
        reach, units = top(volume[tissue], 98), "in the signal model's unit"
        if (volume[tissue] < -0.02 * reach).any():
            return Panel(name, within(volume), (-reach, reach), SIGNED, units)
        return Panel(name, within(volume), (0, reach), HEAT, units)

    r2star = maps.r2star[tissue]
    main = [Panel("R2*", within(maps.r2star), (0, top(r2star, 92, 1.3)), R2STAR, "1/s")]
    if maps.uncertainty is not None:
        limits = (0, top(maps.uncertainty[tissue], 90, 1.3))
        units = "1/s, half of a 90% interval"
        main.append(Panel("Uncertainty", within(maps.uncertainty), limits, COOL, units))
    others = [
        signal("S0", maps.s0),
        Panel("T2*", t2star, (0, top(1e3 / r2star.clip(1), 80, 1.3)), T2STAR, "ms"),
        Panel("Fit residual", within(maps.residual), (0, 0.2), HEAT, "fraction of the signal"),
    ]
    if maps.field_hz is not None:
        reach = top(maps.field_hz[tissue], 98)
        others.append(Panel("Field", within(maps.field_hz), (-reach, reach), SIGNED, "Hz"))
    if maps.fat_fraction is not None:
        main.insert(
            0, Panel("Fat fraction", within(maps.fat_fraction.clip(0.5)), (0, 100), _FAT, "%")
        )
    named = (("Water", maps.water), ("Fat", maps.fat))
    others[:0] = [signal(name, volume) for name, volume in named if volume is not None]
    if (width := maps.fat_fraction_uncertainty) is not None:
        limits, units = (0, top(width[tissue], 90, 1.3)), "% points, half of a 90% interval"
        others.append(Panel("Uncertainty of the fat fraction", within(width), limits, COOL, units))
    if maps.ambiguous is not None and (maps.ambiguous & shown).any():
        doubt = within(maps.ambiguous + np.float32(0.25))
        others.append(Panel("May be swapped", doubt, (0, 1), GREY, "white where ambiguous"))
    return main, others + [parameter(name, volume) for name, volume in maps.parameters.items()]


def _slices(maps: Maps, shown: np.ndarray, tissue: tuple[np.ndarray, ...], axis: int) -> str:
    planes = Planes.across(axis, maps.affine, maps.voxel_size)
    main, others = _panels(maps, shown, tissue, planes)
    slices, start = range(shown.shape[axis]), _middle(maps, tissue, axis)
    legend = "The pictures, unlike the files, show only the tissue mask; grey ones show air too."
    content = [
        paragraph(f"{legend} {planes.bearings}{'.' * bool(planes.bearings)}"),
        slider(slices, start),
        *stacks(main, slices, start, planes.aspect, _MAIN_BUDGET),
        *stacks(others, slices, start, planes.aspect, _OTHER_BUDGET),
    ]
    return section("Maps", "".join(content), "large")


def _cross_sections(
    maps: Maps, shown: np.ndarray, tissue: tuple[np.ndarray, ...], slice_axis: int
) -> str:
    """Slices are solved apart, so one that went wrong shows here as a stripe."""
    content = ""
    for axis in sorted({0, 1, 2} - {slice_axis}):
        planes = Planes.across(axis, maps.affine, maps.voxel_size)
        index = _middle(maps, tissue, axis)
        for panel in _panels(maps, shown, tissue, planes)[0]:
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
    labels = ("echo time, ms", "Signal of three tissue voxels: echoes (dots) and fit (lines)")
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
