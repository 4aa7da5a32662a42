"""The self-contained HTML report of one run."""

from html import escape
from typing import Any

import numpy as np

from admm_t2star._version import __version__
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.report.graphics import GREY, HEAT, SIGNED, Palette, chart, colour_bar, picture

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1240px; margin: 2em auto; padding: 0 1em;
       color: #1c1c1c; overflow-wrap: anywhere }
h2 { font-size: 1.1em; margin: 1.4em 0 .4em }
.row { display: flex; flex-wrap: wrap; gap: 14px; align-items: center }
.single { display: inline-block; margin-right: 20px; vertical-align: top; width: 280px }
figure { margin: 0 } img { image-rendering: pixelated; display: block } svg { max-width: 100% }
figcaption, .bar, svg text { font-size: 12px; color: #444 }
.bar { width: 280px; text-align: center } .bar div { height: 14px; border: 1px solid #777 }
.bar p { display: flex; justify-content: space-between; margin: 0 }
.warnings { background: #fff3d6; border-left: 5px solid #d55e00; padding: .6em 2em }
th { text-align: left; vertical-align: top; padding-right: 1.5em; white-space: nowrap }
"""


def render_report(maps: Maps, scan: Scan | None, title: str) -> str:
    """The page for `maps` of three dimensions; `scan` is None for a fit of images."""
    first_echo = maps.s0 * np.exp(-maps.r2star * np.float32(maps.echo_times[0]))
    bright = np.percentile(first_echo[::2, ::2], 99)
    tissue = first_echo > 0.25 * bright
    tissue = tissue if tissue.any() else np.ones_like(tissue)
    items = "".join(f"<li>{escape(warning)}</li>" for warning in maps.warnings)
    sections = [
        f"<h1>{escape(title)}</h1><p>admm-t2star {__version__}, for research use.</p>",
        f'<h2>Warnings</h2><ul class="warnings">{items}</ul>' if items else "<p>No warnings.</p>",
        "<p>The pictures, unlike the files, hide voxels below 8% of the brightest signal.</p>",
        _map_sections(maps, tissue, first_echo >= 0.08 * bright),
        _section("Decay and convergence", _decay_curves(maps) + _convergence(maps)),
        "" if scan is None else _section("Sampling", _sampling(scan)),
        _settings(maps),
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>{''.join(sections)}</html>"
    )


def _section(heading: str, content: str, kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{heading}</h2><div class="row">{content}</div></section>'


def _map_sections(maps: Maps, tissue: np.ndarray, shown: np.ndarray) -> str:
    def top(volume: np.ndarray, percentile: float, margin: float = 1) -> float:
        return float(f"{margin * np.percentile(np.abs(volume[tissue]), percentile):.2g}")

    t2star = 1e3 * maps.t2star
    panels: list[tuple[str, np.ndarray, tuple[float, float], Palette, str]] = [
        ("R2*", maps.r2star, (0, top(maps.r2star, 92, 1.5)), HEAT, "1/s"),
        ("T2*", t2star, (0, top(t2star, 80, 1.5)), HEAT, "ms"),
        ("S0", maps.s0, (0, top(maps.s0, 99)), GREY, "units of the input"),
        ("Fit residual", maps.residual, (0, 0.2), HEAT, "fraction of the signal"),
    ]
    if maps.field_hz is not None:
        reach = top(maps.field_hz, 98)
        panels.append(("Field", maps.field_hz, (-reach, reach), SIGNED, "Hz"))
    shape = maps.r2star.shape
    sizes = maps.voxel_size or (1, 1, 1)
    if maps.affine is not None:
        sizes = tuple(np.linalg.norm(maps.affine[:3, :3], axis=0))
    planes = [shape.index(1)] if 1 in shape else [0, 1, 2]
    sections = []
    for heading, volume, limits, palette, units in panels:
        content = ""
        for axis in planes:
            others = tuple(other for other in range(3) if other != axis)
            index = round(np.average(np.arange(shape[axis]), weights=tissue.sum(others)))
            label = f"{heading}, index {index} of axis {axis}"
            aspect = sizes[others[0]] / sizes[others[1]]
            image = volume.take(index, axis) * shown.take(index, axis)
            content += picture(image, limits, palette, label, aspect)
        kind = "single" if len(planes) == 1 else ""
        sections.append(_section(heading, content + colour_bar(limits, palette, units), kind))
    return "".join(sections)


def _decay_curves(maps: Maps) -> str:
    if maps.decay_samples is None:
        return ""
    curves, dots = {}, []
    for r2star, s0, *measured in maps.decay_samples:
        curves[f"R2* = {r2star:.1f} /s"] = s0 * np.exp(-r2star * maps.echo_times)
        dots.append(np.array(measured))
    labels = ("echo time, ms", "Signal of three tissue voxels: echoes (dots) and fit (lines)")
    return chart(1e3 * maps.echo_times, curves, labels, dots=dots)


def _convergence(maps: Maps) -> str:
    series = {name.replace("_", " "): np.array(values) for name, values in maps.history.items()}
    if not series:
        return "<p>This method has no iterations to show.</p>"
    steps = np.arange(1, len(next(iter(series.values()))) + 1)
    state = {None: "fixed number of stages", True: "converged", False: "not converged"}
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


def _settings(maps: Maps) -> str:
    facts = {"Size": maps.r2star.shape, "EchoTime": maps.echo_times.tolist(), **maps.provenance}
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(_words(v))}</td></tr>" for k, v in facts.items())
    return f"<h2>Settings</h2><table>{''.join(rows)}</table>"


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_words(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_words, value)) or "none"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
