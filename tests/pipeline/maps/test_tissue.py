import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from admm_t2star import Simulation, reconstruct
from admm_t2star.data.findings import Findings
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.data.scan import Geometry
from admm_t2star.pipeline.maps.tissue import _local_mean
from admm_t2star.pipeline.maps.volume import Volume
from admm_t2star.pipeline.recon.worker import SliceResult

pytestmark = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
TIMES = np.array([0.004, 0.010, 0.016, 0.022, 0.028])
Y, Z = np.meshgrid(*[np.linspace(-1, 1, 72)] * 2, indexing="ij")
RADIUS = np.hypot(Y, Z)
BODY, AIR = RADIUS < 0.75, RADIUS > 0.85
NUCLEUS, SINUS = np.hypot(Y - 0.3, Z) < 0.17, np.hypot(Y + 0.35, Z) < 0.2


def tissue_of(shading=1.0, noise=0.01, gain=1.0, echoes=5, masked=False):
    """The mask of a full scan of a disc that holds a dark nucleus and a pocket of air."""
    rng, times = np.random.default_rng(0), TIMES[:echoes, None, None, None]
    s0 = (BODY & ~SINUS) * np.where(NUCLEUS, 0.15, 1) * shading
    coils = np.exp(1j * np.arange(4)[:, None, None] * Y) / 2
    images = coils * s0 * np.exp(-np.where(NUCLEUS, 50, 25) * times)
    images = images + noise * (rng.normal(size=(*images.shape, 2)) @ [1, 1j]) / 2**0.5
    images = np.fft.ifftshift(images * (BODY if masked else 1), (2, 3))
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))
    return reconstruct(kspace, times.ravel(), maps=gain * coils).tissue


@pytest.mark.parametrize(
    "scan",
    [
        {},
        {"noise": 0},
        {"echoes": 2},
        {"masked": True},
        {"gain": 1e3},
        {"gain": 1e-3},
        {"shading": 0.1 + 0.9 * (Z.clip(0, 0.75) / 0.75) ** 2, "noise": 0.0005},
    ],
    ids=lambda scan: next(iter(scan), "plain"),
)
def test_the_mask_keeps_dark_tissue_and_leaves_out_air(scan):
    tissue = tissue_of(**scan)
    assert tissue[BODY & ~SINUS & ~NUCLEUS].mean() > 0.99
    assert "shading" in scan or tissue[NUCLEUS].mean() > 0.95
    assert tissue[AIR].mean() < 0.005 and tissue[SINUS].mean() < 0.1


def test_a_noisy_scan_keeps_its_tissue():
    tissue = tissue_of(noise=0.15)
    assert tissue[BODY & ~SINUS & ~NUCLEUS].mean() > 0.99 and tissue[AIR].mean() < 0.005


def test_aliasing_in_the_air_of_an_undersampled_scan_is_left_out():
    simulation = Simulation(shape=(64, 60), coils=8, rate=0.25, calibration=16, seed=3)
    maps, truth = (
        reconstruct(simulation.kspace(), simulation.echo_times, crop=0),
        simulation.truth(),
    )
    air = ~ndimage.binary_dilation(truth.s0 > 0.01)
    assert maps.support[air].mean() > 0.9 and maps.tissue[air].mean() < 0.02
    assert maps.tissue[truth.brain].mean() > 0.98


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 2))
def test_the_local_mean_is_scipys(rows, columns, reach):
    image = np.random.default_rng(rows).random((rows, columns))
    expected = ndimage.uniform_filter(image, 2 * reach + 1, mode="nearest")
    np.testing.assert_allclose(_local_mean(image, reach), expected, rtol=1e-5)


def flat_slice(level, misfit=np.nan, **more):
    ones = np.ones((8, 8), np.float32)
    images = {"s0": level * ones, "r2star": 20 * ones, "residual": 0 * ones, "support": ones > 0}
    return SliceResult({**images, **more}, {}, None, [], misfit=misfit)


def gathered(*slices, **geometry):
    volume = Volume((len(slices), 8, 8), Geometry(**geometry), TIMES, 1.0, 0.0, ModelOutputs(), ())
    for index, result in enumerate(slices):
        volume.add(index, result)
    return volume.maps({}, Findings())


def test_the_misfit_is_weighted_by_signal_over_the_slices_that_know_it():
    maps = gathered(flat_slice(1, 2.0), flat_slice(3, 6.0), flat_slice(9))
    assert maps.provenance["Misfit"] == pytest.approx(5)
    assert gathered(flat_slice(1)).provenance["Misfit"] is None


def test_an_uncertainty_that_some_slices_lack_is_not_given():
    sure = flat_slice(1, uncertainty=np.ones((8, 8), np.float32))
    assert gathered(sure, sure).uncertainty.all()
    maps = gathered(sure, flat_slice(1))
    assert maps.uncertainty is None


def test_the_mask_follows_the_maps_onto_a_finer_grid():
    maps = gathered(flat_slice(1), flat_slice(0), interpolated=(16, 12), cropped=(14, 12))
    assert maps.tissue.dtype == bool and maps.tissue.sum((1, 2)).tolist() == [14 * 12, 0]
