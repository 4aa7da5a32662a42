"""The reference of the slices that an evaluation tries, and scoring maps against it."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from admm_t2star.data.evaluation import Trial
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.evaluation import scores
from admm_t2star.evaluation.reference import by_slice, reference_and_region
from admm_t2star.evaluation.regions import Regions
from admm_t2star.pipeline.models.mapping import SignalMapping
from admm_t2star.pipeline.progress import Progress
from admm_t2star.pipeline.recon.slices import calibrate, read_slices
from admm_t2star.pipeline.recon.survey import Survey


@dataclass(frozen=True)
class Reference:
    """The maps from all samples. The arrays are `(slice, y, z)`, of the chosen `slices` alone.

    Attributes:
        r2star: The reference, in 1/s.
        region: The voxels to score.
        labels: 0 where there is none, or no reference.
        noise_error: The error that a noise-free map would have against this reference.
        fat_fraction: The reference in percent, if the signal model has one.
    """

    slices: list[int]
    r2star: np.ndarray
    region: np.ndarray
    labels: np.ndarray
    noise_error: float | None
    fat_fraction: np.ndarray | None = None

    def regional_voxels(self) -> dict[int, int]:
        names, counts = np.unique(self.labels[self.labels != 0], return_counts=True)
        return dict(zip(names.tolist(), counts.tolist(), strict=True))

    def regional_means(self, r2star: np.ndarray) -> dict[int, float]:
        labelled = self.labels != 0
        names, which = np.unique(self.labels[labelled], return_inverse=True)
        means = np.bincount(which, r2star[labelled]) / np.bincount(which)
        return dict(zip(names.tolist(), means.tolist(), strict=True))

    def trial(self, maps: Maps, rate: float, mask: str, weights: str, trained: bool) -> Trial:
        """Score maps of the whole stack."""
        r2star = maps.r2star[self.slices]
        pair = r2star[self.region], self.r2star[self.region]
        error, noise = scores.relative_error(*pair), self.noise_error
        reach = None if maps.uncertainty is None else maps.uncertainty[self.slices][self.region]
        fat_error = None
        if self.fat_fraction is not None and maps.fat_fraction is not None:
            differences = maps.fat_fraction[self.slices] - self.fat_fraction
            fat_error = float(abs(differences[self.region]).mean())
        return Trial(
            rate=rate,
            method=maps.provenance["EstimationAlgorithm"],
            weights=weights,
            mask=mask,
            error=error,
            nrmse=scores.nrmse(*pair),
            ssim=scores.ssim(r2star, self.r2star, self.region),
            bias=scores.relative_bias(*pair),
            coverage=None if reach is None else scores.coverage(*pair, reach),
            noise_error=noise,
            noise_share=None if noise is None else scores.noise_share(error, noise),
            uncertainty=None if reach is None else float(np.median(reach)),
            misfit=maps.provenance["Misfit"],
            trained_on_scan=trained,
            warnings=maps.warnings,
            findings=maps.findings,
            r2star=r2star,
            regional_means=self.regional_means(r2star),
            failed_slices=maps.failed_slices,
            fat_fraction_error=fat_error,
        )


def fit_reference(
    scan: Scan,
    survey: Survey,
    slices: list[int],
    regions: Regions,
    crop: float,
    mapping: SignalMapping,
    folder: Path | None,
    progress: Progress,
) -> Reference:
    """Fit the reference of each slice from all its samples; `folder` holds them meanwhile."""
    written = by_slice(np.ones(scan.written_shape, bool), scan, "the scan")[0]
    rates, scored, reaches, fractions = [], [], [], []
    with closing(read_slices(scan, survey, slices, folder)) as each:
        for data in each:
            tissue = None if regions.tissue is None else regions.tissue[data.index]
            problem = calibrate(data, crop).problem
            reference, inside = reference_and_region(problem, tissue, mapping)
            solved = reference.echoes[0, 0].ne(0).numpy()
            rates.append(np.where(solved, reference.r2star[0].clamp(min=0).numpy(), np.nan))
            scored.append(inside[0].numpy() & solved & written)
            if reference.uncertainty is not None:
                reaches.append(reference.uncertainty[0].numpy()[scored[-1]])
            if "fat_fraction" in reference.parameters:
                fractions.append(reference.parameters["fat_fraction"][0].numpy())
            progress.advance()
    r2star, region = np.stack(rates), np.stack(scored)
    if not region.any():
        raise InputError(
            "no voxel has a signal that decays; check the echo times, and any --tissue-mask"
        )
    labels = np.zeros(region.shape, int) if regions.labels is None else regions.labels[slices]
    noise = scores.noise_error(r2star[region], np.concatenate(reaches)) if reaches else None
    labels, fat = labels * np.isfinite(r2star), np.stack(fractions) if fractions else None
    return Reference(slices, np.nan_to_num(r2star), region, labels, noise, fat)
