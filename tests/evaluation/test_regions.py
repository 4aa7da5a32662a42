from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from admm_t2star import ScanDataModule
from admm_t2star.evaluation.regions import Regions, tissue_voxels
from admm_t2star.pipeline.api import open_scan

Y, Z = np.indices((64, 60))
DISC = np.hypot(Y - 32, Z - 30) < 18
SMOOTH = gaussian_filter(DISC.astype(float), 2)
MASKS = {
    "bool": DISC,
    "labels": DISC * (1 + Y // 16),
    "atlas": DISC * (1 + Y // 4 * 15 + Z // 4),
    "smoothed": SMOOTH,
    "smoothed bytes": np.round(255 * SMOOTH).astype(np.uint8),
    "NaN outside": np.where(DISC, 1, np.nan),
}


@pytest.mark.parametrize("kind", MASKS)
def test_any_kind_of_mask_gives_the_same_tissue(kind):
    assert (tissue_voxels(MASKS[kind]) != DISC).sum() < 0.02 * DISC.sum()


def test_training_and_evaluation_both_take_the_upper_half_of_a_smoothed_mask(small_slice):
    scan = replace(small_slice, rate=1).kspace(), small_slice.echo_times
    np.testing.assert_array_equal(
        Regions.of(open_scan(*scan), SMOOTH, None).tissue[0], SMOOTH > 0.5
    )
    data = ScanDataModule(*scan, rate=0.3, tissue_mask=SMOOTH)
    tissue = next(iter(data.val_dataloader())).tissue[0].numpy()
    assert (SMOOTH[tissue] > 0.5).all() and tissue.sum() > 0.95 * DISC.sum()
