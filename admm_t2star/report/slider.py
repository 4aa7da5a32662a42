"""Pictures of a stack of slices that follow one slider, within a budget of bytes."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from admm_t2star.report.graphics import Limits, Palette, colour_bar, encoded, image_tag

_SCRIPT = """
const slider = document.querySelector(".slider input");
const slices = slider.dataset.slices.split(" ").map(Number);
const stacks = [...document.querySelectorAll("[data-frames]")].map(figure => (
  {figure, kept: figure.dataset.slices.split(" "), frames: figure.dataset.frames.split(" ")}));
function show() {
  const wanted = slices[slider.value];
  document.querySelector(".slider output").value = wanted;
  for (const {figure, kept, frames} of stacks) {
    const distances = kept.map(index => Math.abs(index - wanted));
    const nearest = distances.indexOf(Math.min(...distances));
    figure.querySelector("img").src = frames[nearest];
    figure.querySelector("output").value = kept[nearest];
  }
}
slider.addEventListener("input", show);
for (const button of document.querySelectorAll("[data-jump]")) {
  button.addEventListener("click", () => {
    slider.value = slices.indexOf(Number(button.dataset.jump));
    show();
    if (!button.closest(".slider")) slider.closest("section").scrollIntoView();
  });
}
show();
"""


@dataclass(frozen=True)
class Panel:
    """One map, with `image` giving its picture of a slice."""

    name: str
    image: Callable[[int], np.ndarray]
    limits: Limits
    palette: Palette
    units: str


def slider(slices: Sequence[int], start: int, marks: Mapping[int, list[str]] | None = None) -> str:
    """The control for all `stacks` of a page; nothing for a single slice.

    `marks` has the codes of the warnings that name a slice, by that slice.
    """
    if len(slices) < 2:
        return ""
    buttons = "".join(
        f'<button data-jump="{index}" style="left:{slices.index(index) / (len(slices) - 1):.2%}" '
        f'title="Slice {index}: {escape(", ".join(codes))}"></button>'
        for index, codes in (marks or {}).items()
    )
    return (
        f'<div class="slider">Slice <div><input type="range" aria-label="Slice" '
        f'max="{len(slices) - 1}" value="{slices.index(start)}" data-slices="{_listed(slices)}">'
        f'<div class="marks">{buttons}</div></div><output>{start}</output></div>'
        f'<script type="module">{_SCRIPT}</script>'
    )


def jumps(slices: Sequence[int]) -> str:
    """A button for each run of these slices, which moves the slider to the middle of that run."""
    ordered = np.unique(slices)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(ordered) else []
    return "".join(
        f' <button data-jump="{run[(len(run) - 1) // 2]}">'
        f"{f'slices {run[0]}–{run[-1]}' if len(run) > 1 else f'slice {run[0]}'}</button>"
        for run in runs
    )


def stacks(
    panels: Sequence[Panel],
    slices: Sequence[int],
    start: int,
    aspect: float,
    budget: int,
    marked: Sequence[int] = (),
) -> list[str]:
    """A figure for each panel, showing slice `start`.

    All of them take about `budget` bytes at most: beyond that the pictures are compressed, and
    then slices are skipped, the `marked` ones last. Each caption names the slice that it shows.
    """

    @functools.cache
    def frames(index: int, lossless: bool) -> list[str]:
        return [encoded(p.image(index), p.limits, p.palette, lossless) for p in panels]

    def cost(indices: Sequence[int], lossless: bool) -> int:
        return sum(len(frame) for index in indices for frame in frames(index, lossless))

    def every(stride: int) -> Sequence[int]:
        return slices[slices.index(start) % stride :: stride]

    def excess(lossless: bool, samples: int) -> float:
        sample = every(max(len(slices) // samples, 1))
        return cost(sample, lossless) / len(sample) * len(slices) / budget

    lossless = excess(True, samples=2) < 1
    stride = math.ceil(excess(lossless, samples=8))
    # Marked slices may take about half of the budget.
    marked = marked[:: max(math.ceil(2 * excess(lossless, 8) * len(marked) / len(slices)), 1)]
    while len(every(stride)) > 1 and cost([start, *{*every(stride), *marked}], lossless) > budget:
        stride += 1
    kept = sorted({*every(stride), *marked})

    figures = []
    for column, panel in enumerate(panels):
        first = frames(start, lossless)[column]
        tag = image_tag(first, panel.image(start).shape, panel.name, aspect)
        data, caption = "", f"<b>{escape(panel.name)}</b>"
        if len(slices) > 1:
            sources = " ".join(frames(index, lossless)[column] for index in kept)
            data = f' data-slices="{_listed(kept)}" data-frames="{sources}"'
            caption += f", slice <output>{start}</output>"
        caption += "" if lossless else " (JPEG)"
        bar = colour_bar(panel.limits, panel.palette, panel.units)
        figures.append(f"<figure{data}><figcaption>{caption}</figcaption>{tag}{bar}</figure>")
    return figures


def _listed(slices: Sequence[int]) -> str:
    return " ".join(map(str, slices))
