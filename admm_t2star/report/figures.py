"""Matplotlib figures: maps beside their truth, and the course of a training run."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from admm_t2star.report.navia import R2STAR

R2STAR_COLOURS = ListedColormap(np.array(R2STAR) / 255, "R2*")


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=90)
    return stream.getvalue()


def comparison(truth: np.ndarray, estimates: Mapping[str, np.ndarray], shown: np.ndarray) -> Figure:
    """True R2*, each estimate, and the error of the last one, within the bool mask `shown`."""
    figure = Figure(figsize=(3.2 * (len(estimates) + 2), 3.7), layout="constrained")
    *map_axes, error_axes = figure.subplots(1, len(estimates) + 2)
    for axes, (title, r2star) in zip(map_axes, {"Truth": truth, **estimates}.items(), strict=True):
        image = axes.imshow(r2star * shown, vmin=0, vmax=80, cmap=R2STAR_COLOURS)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=map_axes, label="R2*, 1/s", location="bottom", shrink=0.4)
    image = error_axes.imshow((r2star - truth) * shown, vmin=-20, vmax=20, cmap="RdBu_r")
    error_axes.set(title="Error", xticks=[], yticks=[])
    figure.colorbar(image, ax=error_axes, label="1/s", location="bottom")
    return figure


def training_curves(rows: Sequence[Mapping[str, float]], weight_names: Sequence[str]) -> Figure:
    """The losses and each weight against the step, from the rows of the log."""
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = [("train_loss", "val_loss"), *((name,) for name in weight_names)]
    for axes, names in zip(figure.subplots(2, 3).flat, panels, strict=True):
        for name in names:
            points = [(row["step"], row[name]) for row in rows if name in row]
            style = "o-" if name == "val_loss" else "-"
            axes.plot([p[0] for p in points], [p[1] for p in points], style, label=name)
        axes.set(xlabel="step", yscale="log")
        axes.legend()
    return figure
