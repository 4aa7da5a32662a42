"""The self-contained HTML report of an evaluation."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from html import escape
from itertools import cycle
from typing import Any

import numpy as np

from admm_t2star.data.evaluation import CohortEvaluation, Evaluation, run_name
from admm_t2star.data.findings import messages
from admm_t2star.report.charts import COLOURS, Plot
from admm_t2star.report.graphics import SIGNED
from admm_t2star.report.layout import document, facts, paragraph, section, table, verdict
from admm_t2star.report.navia import R2STAR
from admm_t2star.report.planes import Planes
from admm_t2star.report.scales import round_up
from admm_t2star.report.slider import Panel, slider, stacks

_BUDGET, _POINTS = 7_000_000, 1500
_NEUTRAL, _FAINT = "#555", "#0072b250"
_LIMITS_OF_AGREEMENT = 1.96


def render_evaluation(evaluation: Evaluation, title: str, rate: str) -> str:
    legend = paragraph(
        f"Error is the mean of |{rate} − reference| / reference over the scored voxels, and bias "
        "compares their means. NRMSE is the norm of the difference over that of the reference, and "
        "SSIM the structural similarity. Coverage is the share of voxels whose 90% interval holds "
        "the reference."
    )
    return document(
        f"Evaluation of {title}",
        [
            _verdict(evaluation, rate),
            section("Scores", table(*score_table(evaluation)) + _against_rate(evaluation) + legend),
            section(f"Regional means of {rate}, 1/s", _regions(evaluation))
            if evaluation.regional_means
            else "",
            section("Maps of the scored voxels", _maps(evaluation, rate)),
            section("Bland–Altman plots", _bland_altman(evaluation)),
            section("Settings", facts(evaluation.provenance)),
        ],
    )


def render_cohort(cohort: CohortEvaluation, pages: Mapping[str, str], rate: str) -> str:
    """The summary, each scan's errors, and links to the `pages` of the scans by their names."""
    runs = dict.fromkeys(t.name for each in cohort.scans.values() for t in each.trials)
    rows = []
    for name, each in cohort.scans.items():
        errors = {trial.name: f"{trial.error:.3f}" for trial in each.trials}
        rows.append([name, *(errors.get(run, "") for run in runs)])
    links = ", ".join(f'<a href="{page}">{escape(name)}</a>' for name, page in pages.items())
    reasons = [("Warning", warning) for warning in cohort.warnings]
    legend = paragraph(
        f"Scores of {rate} against each full scan's, as the mean ± the standard deviation over "
        "subjects. The last column counts the subjects in whom no other run under that mask had "
        "less error."
    )
    headline = f"{len(cohort.scans)} of {len(cohort.scans) + len(cohort.failed)} scans were scored"
    return document(
        "Evaluation of a cohort",
        [
            verdict(headline, reasons, bool(reasons) or None),
            section("Summary", table(*summary_table(cohort)) + legend),
            section("Error in each scan", table(["Scan", *runs], rows)),
            section("Reports with maps", f"<p>{links}</p>"),
        ],
    )


def summary_table(cohort: CohortEvaluation) -> tuple[list[str], list[list[str]]]:
    """A header, and a row of text for each run."""

    def spread(row: Mapping[str, Any], score: str) -> str:
        deviation = row[f"{score}_sd"]
        return f"{row[f'{score}_mean']:.3f}" + ("" if deviation is None else f" ± {deviation:.3f}")

    rows = [
        [
            run_name(row["method"], row["weights"], row["rate"], row["mask"]),
            *(spread(row, score) for score in ("error", "nrmse", "ssim")),
            f"{row['error_worst']:.3f}",
            f"{row['least_error_in']} of {row['subjects']}",
        ]
        for row in cohort.summary
    ]
    return ["Run", "Error", "NRMSE", "SSIM", "Worst error", "Least error in"], rows


def score_table(evaluation: Evaluation) -> tuple[list[str], list[list[str]]]:
    """A header, and a row of text for each trial."""

    def percent(share: float | None) -> str:
        return "none" if share is None else f"{share:.0%}"

    rows = [
        [t.name, *(f"{x:.3f}" for x in (t.error, t.nrmse, t.ssim)), f"{t.bias:+.1%}"]
        + [percent(t.coverage), percent(t.noise_share)]
        for t in evaluation.trials
    ]
    header = ["Run", "Error", "NRMSE", "SSIM", "Bias", "Coverage", "Noise share"]
    if evaluation.trials[0].fat_fraction_error is None:
        return header, rows
    for row, trial in zip(rows, evaluation.trials, strict=True):
        row.append(f"{trial.fat_fraction_error:.1f} points")
    return [*header, "Fat error"], rows


def noise_statement(evaluation: Evaluation) -> str:
    if (noise := evaluation.trials[0].noise_error) is None:
        return "The reference's own noise is part of each error; off the grid its share is unknown."
    return (
        "The reference is noisy itself: a noise-free map would have an error of about "
        f"{noise:.3f}. The noise share is the most of the squared error that this explains."
    )


def all_warnings(evaluation: Evaluation) -> list[str]:
    """Each warning once, naming its trials unless all have it."""
    names = defaultdict(list)
    for trial in evaluation.trials:
        for warning in trial.warnings:
            names[warning].append(trial.name)
    return [
        *evaluation.warnings,
        *(
            warning if len(some) == len(evaluation.trials) else f"{', '.join(some)}: {warning}"
            for warning, some in names.items()
        ),
    ]


def _verdict(evaluation: Evaluation, quantity: str) -> str:
    by_rate = defaultdict(list)
    for trial in evaluation.trials:
        by_rate[f"{100 * trial.rate:.3g}%"].append(trial)
    least = [f"{min(t.error for t in trials):.1%} at {rate}" for rate, trials in by_rate.items()]
    reasons = [("Warning", warning) for warning in all_warnings(evaluation)]
    doubtful = bool(reasons) or None
    reasons += [("Note", note) for note in messages(evaluation.findings, "note")]
    for rate, trials in by_rate.items():
        best, *others = sorted(trials, key=lambda trial: trial.error)
        if others:
            beside = "; ".join(f"{other.error:.3f} for {other.name}" for other in others)
            ranking = f"{best.error:.3f} for {best.name}, beside {beside}."
            reasons.append((f"Least error at {rate}", ranking))
    reasons.append(("Noise", noise_statement(evaluation)))
    scope = (
        f"{evaluation.region.sum()} voxels in {len(evaluation.slices)} slice(s) were scored. The "
        "samples were left out afterwards, so motion and eddy currents are those of the full scan."
    )
    if any(trial.mask in ("uniform", "variable") for trial in evaluation.trials):
        scope += " The drawn masks need a 3D scan; for a 2D scan, give --sampling lines."
    headline = f"A voxel's {quantity} differs from the full scan's by {', '.join(least)} sampling"
    return verdict(headline, [*reasons, ("Scope", scope)], doubtful)


def _against_rate(evaluation: Evaluation) -> str:
    curves = defaultdict(list)
    for trial in evaluation.trials:
        curves[f"{trial.solver} ({trial.mask})"].append((100 * trial.rate, trial.error))
    noise = evaluation.trials[0].noise_error
    rates, errors = np.concatenate([[(0, noise or 0)], *curves.values()]).T
    plot = Plot(rates, errors)
    for (name, points), colour in zip(curves.items(), cycle(COLOURS)):
        x, y = np.transpose(points)
        plot.line(x, y, colour, name)
        plot.dots(x, y, colour)
    if noise is not None:
        plot.level(noise, _NEUTRAL, "a noise-free map", dashed=True)
    return plot.figure("sampling rate, %", "Error against rate")


def _regions(evaluation: Evaluation) -> str:
    def cell(mean: float, reference: float) -> str:
        return f"{mean:.1f}" + (f" ({mean / reference - 1:+.1%})" if reference else "")

    rows = (
        [str(label), str(evaluation.regional_voxels[label]), f"{mean:.1f}"]
        + [cell(trial.regional_means[label], mean) for trial in evaluation.trials]
        for label, mean in evaluation.regional_means.items()
    )
    return table(["Label", "Voxels", "Reference", *(t.name for t in evaluation.trials)], rows)


def _maps(evaluation: Evaluation, rate: str) -> str:
    geometry, region, reference = evaluation.geometry, evaluation.region, evaluation.reference
    planes = Planes.across(geometry.axes.index(0), geometry.affine, geometry.voxel_size)
    # The voxel size is that of the written grid, which may be finer than the solved one.
    finer = np.array([1, *np.divide(geometry.interpolated or region.shape[1:], region.shape[1:])])
    down, across = finer[[geometry.axes[axis] for axis in planes.order]]

    rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(region.any(0)))

    def pictures(stack: np.ndarray) -> Callable[[int], np.ndarray]:
        shown = (stack * region)[:, rows, columns].transpose(geometry.axes)
        return lambda index: planes.cut(shown, evaluation.slices.index(index))

    differences = [trial.r2star - reference for trial in evaluation.trials]
    scale = (0, round_up(1.3 * float(np.percentile(reference[region], 92))))
    reach = round_up(max(float(np.percentile(np.abs(d[region]), 98)) for d in differences))
    panels = [Panel("Reference", pictures(reference), scale, R2STAR, f"{rate}, 1/s")]
    for trial, difference in zip(evaluation.trials, differences, strict=True):
        panels.append(Panel(trial.name, pictures(trial.r2star), scale, R2STAR, f"{rate}, 1/s"))
        panels.append(Panel("Difference", pictures(difference), (-reach, reach), SIGNED, "1/s"))
    start = evaluation.slices[int(region.sum((1, 2)).argmax())]
    aspect = planes.aspect * down / across
    first, *rest = stacks(panels, evaluation.slices, start, aspect, _BUDGET)
    pairs = (f'<div class="row">{a}{b}</div>' for a, b in zip(rest[::2], rest[1::2], strict=True))
    return slider(evaluation.slices, start) + first + paragraph(planes.bearings) + "".join(pairs)


def _bland_altman(evaluation: Evaluation) -> str:
    """A plot for each trial, all on the same axes."""
    reference = evaluation.reference[evaluation.region]
    differences = [trial.r2star[evaluation.region] - reference for trial in evaluation.trials]
    limits = [d.mean() + _LIMITS_OF_AGREEMENT * d.std() * np.array([-1, 1]) for d in differences]
    widest = max(np.percentile(np.abs(differences), 99, axis=1).max(), np.abs(limits).max())
    highest, figures = np.percentile(reference, 99), ""
    for trial, difference, (low, high) in zip(evaluation.trials, differences, limits, strict=True):
        plot = Plot(np.array([0, highest]), np.array([-widest, widest]))
        mean = reference + difference / 2
        inside = np.flatnonzero((mean <= highest) & (np.abs(difference) <= widest))
        drawn = np.random.default_rng(0).permutation(inside)[:_POINTS]
        plot.dots(mean[drawn], difference[drawn], _FAINT, size=3)
        plot.level(difference.mean(), COLOURS[1], f"mean {difference.mean():+.2f}")
        for level in (low, high):
            plot.level(level, _NEUTRAL, f"95% limits {low:+.1f} and {high:+.1f}", dashed=True)
        caption = f"{trial.name} less the reference, 1/s; {len(drawn)} voxels are drawn"
        figures += plot.figure("mean of both, 1/s", caption)
    return figures
