"""The self-contained HTML report of a designed scan."""

from collections.abc import Mapping

import numpy as np

from admm_t2star.report.charts import svg_text
from admm_t2star.report.graphics import GREY, picture
from admm_t2star.report.layout import document, facts, paragraph, section, verdict
from admm_t2star.report.scales import ticks
from admm_t2star.sequence.plan import Design

UNTESTED = (
    "This sequence has never been run on a scanner. SAR and nerve stimulation are for the site "
    "and its scanner to check."
)
_WIDTH, _LEFT, _ROW = 1100, 150, 76


def scan_time(design: Design) -> str:
    return (
        f"The scan takes {_clock(design.duration)}, beside {_clock(design.full_duration)} "
        "with full sampling."
    )


def render_design(design: Design, train: int, waveforms: Mapping[str, np.ndarray]) -> str:
    """The page. `waveforms` has each channel's seconds and values `(2, n)` in TR `train`."""
    reasons = [("Untested", UNTESTED), ("Scanner", made_for(design))]
    reasons += [("Warning", text) for text in design.warnings]
    content = [
        verdict("Before you scan", reasons, doubt=True),
        section("Scan time", paragraph(scan_time(design)) + _time_bars(design)),
        section("Masks, with lines down and partitions across", _masks(design)),
        section("One TR", _diagram(design, train, waveforms)),
        section("Protocol", facts(_facts(design))),
    ]
    return document("Scan design", content)


def made_for(design: Design) -> str:
    scanner = design.prescription.scanner
    return (
        f"It is written for the {scanner.name} interpreter, on rasters of "
        f"{1e6 * scanner.gradient_raster:g} µs (gradients), {1e6 * scanner.rf_raster:g} µs (RF) "
        f"and {1e6 * scanner.adc_raster:g} µs (receiver); see --interpreter."
    )


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def _time_bars(design: Design) -> str:
    parts = []
    times = {"This design": design.duration, "Full sampling": design.full_duration}
    for row, (name, seconds) in enumerate(times.items()):
        length, top = (_WIDTH - _LEFT - 110) * seconds / design.full_duration, 24 * row
        parts += [
            svg_text(_LEFT - 10, top + 14, name, "end"),
            f'<rect x="{_LEFT}" y="{top}" width="{length:.1f}" height="18" fill="#0072b2"/>',
            svg_text(_LEFT + length + 8, top + 14, _clock(seconds), "start"),
        ]
    return _svg("Scan time", 44, parts)


def _masks(design: Design) -> str:
    times = design.prescription.echo_times
    names = [f"Echo {index + 1}, {1e3 * time:g} ms" for index, time in enumerate(times)]
    shown = {**dict(zip(names, design.mask, strict=True)), "Any echo": design.mask.any(0)}
    _, lines, partitions = design.prescription.field_of_view
    return "".join(
        picture(mask.astype(float), (0, 1), GREY, f"{name}: {mask.mean():.1%}", partitions / lines)
        for name, mask in shown.items()
    )


def _diagram(design: Design, train: int, waveforms: Mapping[str, np.ndarray]) -> str:
    def across(seconds: np.ndarray | float) -> np.ndarray | float:
        return _LEFT + seconds / design.repetition_time * (_WIDTH - _LEFT - 20)

    floor, parts = 18 + _ROW * len(waveforms), []
    for index, time in enumerate(design.prescription.echo_times):
        x = float(across(design.timing.excitation.centre + time))
        parts.append(f'<path d="M{x:.1f} 16V{floor}" stroke="#d55e00" stroke-dasharray="3 4"/>')
        parts.append(svg_text(x, 11, f"TE {index + 1}"))
    for row, (name, (seconds, values)) in enumerate(waveforms.items()):
        middle, peak = 18 + _ROW * (row + 0.5), np.abs(values).max(initial=0)
        xs = np.array(across(np.array([0, *seconds, design.repetition_time])))
        ys = middle - np.array([0, *values, 0]) / (peak or 1) * 0.42 * _ROW
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        parts.append(f'<polygon points="{points}" fill="#0072b233" stroke="#0072b2"/>')
        label, _, unit = name.partition(", ")
        parts.append(svg_text(_LEFT - 10, middle, label, "end"))
        if unit:
            parts.append(svg_text(_LEFT - 10, middle + 15, f"peak {peak:.1f} {unit}", "end"))
    parts.append(f'<path d="M{_LEFT} {floor}H{_WIDTH - 20}" stroke="#777"/>')
    for tick in ticks(0, 1e3 * design.repetition_time, 10):
        if tick <= 1e3 * design.repetition_time:
            parts.append(svg_text(float(across(tick / 1e3)), floor + 16, f"{tick:g} ms"))
    return (
        f"<figure>{_svg('Diagram of one TR', floor + 22, parts)}<figcaption>TR {train} of "
        "order.csv, which has the longest jumps. Each row has its own scale.</figcaption></figure>"
    )


def _facts(design: Design) -> dict[str, str]:
    def listed(values: np.ndarray | tuple[float, ...], between: str = " × ") -> str:
        return between.join(f"{value:g}" for value in values)

    scan, readout = design.prescription, design.timing.readout
    lines, partitions = np.abs(np.diff(design.order, axis=1)).max((0, 1))
    return {
        "Size": f"{listed(scan.size)} (readout, lines, partitions)",
        "Voxel": f"{listed(scan.voxel_size)} mm",
        "Field of view": f"{listed(1e3 * scan.field_of_view)} mm",
        "Echo times": f"{listed(1e3 * np.array(scan.echo_times), ', ')} ms",
        "TR": f"{1e3 * design.repetition_time:g} ms",
        "TRs": f"{len(design.order)}, after {design.timing.dummies} dummies and a noise scan",
        "Sampling": f"{scan.density} density, {scan.pattern} masks, seed {scan.seed}",
        "Longest jumps": f"{lines} lines, {partitions} partitions",
        "Excitation": f"{scan.excitation}, {scan.flip_angle:g}°",
        "Readout": f"{scan.readout}, {readout.points} points, {readout.bandwidth:.0f} Hz per pixel",
        "Limits": f"{scan.max_gradient:g} mT/m and {scan.max_slew:g} T/m/s, all axes together",
        "File": f"Pulseq {scan.pulseq_version}",
    }


def _svg(label: str, height: float, parts: list[str]) -> str:
    return (
        f'<svg role="img" aria-label="{label}" viewBox="0 0 {_WIDTH} {height}" '
        f'style="width:{_WIDTH}px;max-width:100%">{"".join(parts)}</svg>'
    )
