"""Line charts and scatter plots as inline SVG."""

from collections.abc import Mapping, Sequence
from html import escape
from itertools import cycle

import numpy as np

from admm_t2star.report.scales import logarithmic_ticks, tick_label, ticks

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_WIDTH, _HEIGHT = 390, 240
_LEFT, _RIGHT, _TOP, _FLOOR = 56, 372, 10, 196
_TINY = 1e-12


class Plot:
    """Axes with round ticks that enclose all of `x` and `y`, to draw on."""

    def __init__(self, x: np.ndarray, y: np.ndarray, logarithmic: bool = False) -> None:
        self._logarithmic, self._legend = logarithmic, dict[str, str]()
        self._x = ticks(float(x.min()), float(x.max()), 6, whole=x.dtype.kind == "i")
        if logarithmic:
            self._y = logarithmic_ticks(max(float(y.min()), _TINY), max(float(y.max()), _TINY))
        else:
            self._y = ticks(min(float(y.min()), 0), max(float(y.max()), 0))
        self._parts = [f'<path d="M{_LEFT} {_TOP}V{_FLOOR}H{_RIGHT}" fill="none" stroke="#777"/>']
        for value, at in zip(self._x, self._across(self._x), strict=True):
            self._parts.append(f'<path d="M{at:.1f} {_FLOOR}v4" stroke="#777"/>')
            self._parts.append(svg_text(at, _FLOOR + 17, tick_label(value)))
        for value, at in zip(self._y, self._down(self._y), strict=True):
            self._parts.append(f'<path d="M{_LEFT} {at:.1f}H{_RIGHT}" stroke="#0002"/>')
            self._parts.append(svg_text(_LEFT - 5, at + 4, tick_label(value), "end"))

    def line(
        self, x: np.ndarray, y: np.ndarray, colour: str, name: str = "", dashed: bool = False
    ) -> None:
        style = f'stroke="{colour}" stroke-width="2"' + ' stroke-dasharray="5 4"' * dashed
        self._parts.append(f'<polyline points="{" ".join(self._at(x, y))}" fill="none" {style}/>')
        self._legend[name] = colour

    def level(self, y: float, colour: str, name: str = "", dashed: bool = False) -> None:
        self.line(self._x[[0, -1]], np.array([y, y]), colour, name, dashed)

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, size: float = 7) -> None:
        path = "".join(f"M{point}h0" for point in self._at(x, y))
        style = f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"'
        self._parts.append(f'<path d="{path}" {style}/>')

    def figure(self, x_label: str, caption: str) -> str:
        """The finished plot; `caption` says what the vertical axis shows."""
        parts = [*self._parts, svg_text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, x_label)]
        legend = " ".join(
            f'<span style="color:{colour}">■</span>&nbsp;{escape(name)}'
            for name, colour in self._legend.items()
            if name
        )
        return (
            f'<figure class="chart"><svg role="img" aria-label="{escape(caption)}" '
            f'viewBox="0 0 {_WIDTH} {_HEIGHT}">{"".join(parts)}</svg>'
            f"<figcaption>{escape(caption)}<br>{legend}</figcaption></figure>"
        )

    def _at(self, x: np.ndarray, y: np.ndarray) -> list[str]:
        return [f"{a:.1f},{b:.1f}" for a, b in zip(self._across(x), self._down(y), strict=True)]

    def _across(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self._x[[0, -1]], (_LEFT, _RIGHT))

    def _down(self, y: np.ndarray) -> np.ndarray:
        ends = self._y[[0, -1]]
        if self._logarithmic:
            y, ends = np.log(np.maximum(y, _TINY)), np.log(ends)
        return np.interp(y, ends, (_FLOOR, _TOP))


def chart(
    x: np.ndarray,
    series: Mapping[str, np.ndarray],
    labels: tuple[str, str],
    logarithmic: bool = False,
    dots: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> str:
    """Lines by name over a shared `x`; `dots` are measured (x, y) in the lines' colours."""
    everything = np.concatenate([*series.values(), *(values for _, values in dots)])
    drawable = np.isfinite(everything) & ((everything > 0) | (not logarithmic))
    plot = Plot(x, everything[drawable] if drawable.any() else np.ones(1), logarithmic)
    for (name, values), colour in zip(series.items(), cycle(COLOURS)):
        plot.line(x, values, colour, name)
    for (at, values), colour in zip(dots, cycle(COLOURS)):
        plot.dots(at, values, colour)
    return plot.figure(*labels)


def svg_text(x: float, y: float, content: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'
