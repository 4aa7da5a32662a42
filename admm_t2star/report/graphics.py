"""Pictures and line charts as inline HTML. Matplotlib would take longer than a slice's solve."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from PIL import Image

Palette = Sequence[tuple[int, int, int]]
GREY: Palette = ((0, 0, 0), (255, 255, 255))
HEAT: Palette = ((0, 0, 0), (70, 20, 110), (185, 55, 85), (245, 140, 20), (255, 250, 190))
SIGNED: Palette = ((30, 80, 170), (245, 245, 245), (180, 30, 40))
_LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
_WIDTH, _HEIGHT, _LEFT, _BOTTOM = 420, 240, 60, 44


def picture(
    image: np.ndarray, limits: tuple[float, float], palette: Palette, label: str, aspect: float = 1
) -> str:
    """A captioned picture; `aspect` is the height of a pixel over its width."""
    levels = np.clip((image - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)
    bitmap = Image.fromarray((255 * levels).astype(np.uint8))
    stops = np.linspace(0, 255, len(palette))
    table = np.stack([np.interp(np.arange(256), stops, c) for c in np.transpose(palette)], 1)
    bitmap.putpalette(table.astype(np.uint8).tobytes())
    stream = io.BytesIO()
    bitmap.save(stream, "png", compress_level=1)
    ratio = image.shape[1] / (image.shape[0] * aspect)
    return (
        f'<figure><img alt="{escape(label)}" style="width:{280 * min(ratio, 1):.0f}px;'
        f'aspect-ratio:{ratio:.4f}" src="data:image/png;base64,'
        f'{base64.b64encode(stream.getvalue()).decode()}">'
        f"<figcaption>{escape(label)}</figcaption></figure>"
    )


def colour_bar(limits: tuple[float, float], palette: Palette, units: str) -> str:
    colours = ",".join(f"rgb{colour}" for colour in palette)
    ticks = "".join(f"<span>{value:.3g}</span>" for value in np.linspace(*limits, 3))
    return (
        f'<div class="bar"><div style="background:linear-gradient(to right,{colours})"></div>'
        f"<p>{ticks}</p>{escape(units)}</div>"
    )


def chart(
    x: np.ndarray,
    series: Mapping[str, np.ndarray],
    labels: tuple[str, str],
    logarithmic: bool = False,
    dots: Sequence[np.ndarray] = (),
) -> str:
    """Lines by name over a shared `x`; `dots` are measured points in the lines' colours."""

    def scaled(values: np.ndarray) -> np.ndarray:
        return np.log10(np.maximum(values, 1e-12)) if logarithmic else np.asarray(values)

    everything = scaled(np.concatenate([*series.values(), *dots]))
    low, high = everything.min() if logarithmic else 0, everything.max()
    across = _LEFT + (x - x.min()) / (np.ptp(x) or 1) * (_WIDTH - _LEFT - 14)
    floor = _HEIGHT - _BOTTOM

    def down(values: np.ndarray) -> np.ndarray:
        return floor - (values - low) / (high - low or 1) * (floor - 10)

    parts = [f'<path d="M{_LEFT} 6V{floor}H{_WIDTH - 8}" fill="none" stroke="#777"/>']
    for index in np.unique(np.linspace(0, len(x) - 1, 6).round().astype(int)):
        parts.append(_text(across[index], floor + 16, f"{x[index]:.3g}"))
    levels = np.linspace(low, high, 4)
    for level, y in zip(levels, down(levels), strict=True):
        parts.append(_text(_LEFT - 5, y + 4, f"{10**level if logarithmic else level:.3g}", "end"))
    parts.append(_text((_WIDTH + _LEFT) / 2, _HEIGHT - 8, labels[0]))
    for values, colour in zip(series.values(), _LINES, strict=False):
        points = " ".join(
            f"{a:.1f},{b:.1f}" for a, b in zip(across, down(scaled(values)), strict=True)
        )
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
    for values, colour in zip(dots, _LINES, strict=False):
        for a, b in zip(across, down(scaled(values)), strict=True):
            parts.append(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3.5" fill="{colour}"/>')
    legend = " ".join(
        f'<span style="color:{colour}">■</span> {escape(name)}'
        for name, colour in zip(series, _LINES, strict=False)
    )
    return (
        f'<figure><svg role="img" aria-label="{escape(labels[1])}" width="{_WIDTH}" '
        f'viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(parts)}</svg>'
        f"<figcaption>{escape(labels[1])}<br>{legend}</figcaption></figure>"
    )


def _text(x: float, y: float, content: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'
