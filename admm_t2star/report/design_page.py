"""The self-contained HTML report of a designed scan."""

from collections.abc import Mapping
from html import escape

import numpy as np
from matplotlib.ticker import MaxNLocator

from admm_t2star._version import __version__
from admm_t2star.report.graphics import GREY, picture
from admm_t2star.sampling.plan import Design

UNTESTED = (
    "This sequence has never been run on a scanner. SAR and nerve stimulation are for the site "
    "and its scanner to check."
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1240px; margin: 2em auto; padding: 0 1em }
h2 { font-size: 1.1em; margin: 1.4em 0 .4em }
.row { display: flex; flex-wrap: wrap; gap: 14px }
figure { margin: 0 } img { display: block } svg { max-width: 100% }
figcaption, svg text { font-size: 12px; color: #444 }
.warnings { background: #fff3d6; border-left: 5px solid #d55e00; padding: .6em 2em }
th { text-align: left; padding-right: 1.5em }
"""
_WIDTH, _LEFT, _ROW = 1100, 150, 76


def scan_time(design: Design) -> str:
    return (
        f"The scan takes {_clock(design.duration)}, beside {_clock(design.full_duration)} "
        "with full sampling."
    )


def render_design(design: Design, train: int, waveforms: Mapping[str, np.ndarray]) -> str:
    """`waveforms` has seconds and values `(2, n)` for each channel, in the TR numbered `train`."""
    cautions = "".join(f"<li>{escape(text)}</li>" for text in (UNTESTED, *design.warnings))
    rows = "".join(f"<tr><th>{k}</th><td>{v}</td></tr>" for k, v in _facts(design).items())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Scan design</title><style>{_STYLE}</style><h1>Scan design</h1>"
        f'<p>admm-t2star {__version__}, for research use.</p><ul class="warnings">{cautions}</ul>'
        f"<h2>Scan time</h2><p>{scan_time(design)}</p>{_time_bars(design)}"
        f'<h2>Masks</h2><div class="row">{_masks(design)}</div>'
        f"<h2>One TR</h2>{_diagram(design, train, waveforms)}"
        f"<h2>Protocol</h2><table>{rows}</table></html>"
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
            _text(_LEFT - 10, top + 14, name, "end"),
            f'<rect x="{_LEFT}" y="{top}" width="{length:.1f}" height="18" fill="#0072b2"/>',
            _text(_LEFT + length + 8, top + 14, _clock(seconds), "start"),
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
        parts.append(_text(x, 11, f"TE {index + 1}"))
    for row, (name, (seconds, values)) in enumerate(waveforms.items()):
        middle, peak = 18 + _ROW * (row + 0.5), np.abs(values).max(initial=0)
        xs = np.array(across(np.array([0, *seconds, design.repetition_time])))
        ys = middle - np.array([0, *values, 0]) / (peak or 1) * 0.42 * _ROW
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        parts.append(f'<polygon points="{points}" fill="#0072b233" stroke="#0072b2"/>')
        label, _, unit = name.partition(", ")
        parts.append(_text(_LEFT - 10, middle, label, "end"))
        if unit:
            parts.append(_text(_LEFT - 10, middle + 15, f"peak {peak:.1f} {unit}", "end"))
    parts.append(f'<path d="M{_LEFT} {floor}H{_WIDTH - 20}" stroke="#777"/>')
    for tick in MaxNLocator(steps=[1, 2, 5, 10]).tick_values(0, 1e3 * design.repetition_time):
        if tick <= 1e3 * design.repetition_time:
            parts.append(_text(float(across(tick / 1e3)), floor + 16, f"{tick:g} ms"))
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
        f'<svg role="img" aria-label="{label}" width="{_WIDTH}" viewBox="0 0 {_WIDTH} {height}">'
        f"{''.join(parts)}</svg>"
    )


def _text(x: float, y: float, content: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'
