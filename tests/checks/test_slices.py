"""Each slice is judged by itself and against the noise, and the bad ones are named."""

import warnings

import numpy as np
import pytest

from admm_t2star import reconstruct
from admm_t2star.checks.maps import listed
from admm_t2star.simulation.coils import coil_maps

TIMES = 0.004 + 0.005 * np.arange(6)
STACK = "slice,echo,coil,ky,kz"


def findings_of(kspace, times=TIMES, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        maps = reconstruct(kspace, times, jobs=1, **options)
    return {each.code: each for each in maps.findings if each.level == "warning"}


def disc(radius=0.7, ripple=0.0, noise=0.01, seed=0):
    """Fully sampled `(echo, coil, ky, kz)`. Its echoes are off by ± `ripple`, in patches."""
    rng, (y, z) = np.random.default_rng(seed), np.mgrid[-1:1:48j, -1:1:48j]
    signs = np.sign(np.sin(9 * y)) * (-1) ** np.arange(6)[:, None, None]
    echoes = np.exp(-30 * TIMES[:, None, None] - (np.hypot(y, z) / radius) ** 20)
    images = (echoes * (1 + ripple * signs))[:, None] * coil_maps((48, 48), 4, 0)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (2, 3)), norm="ortho"), (2, 3))
    return kspace + noise * rng.normal(size=(*kspace.shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize(
    ("ripple", "noise", "warns"), [(0.1, 0.01, True), (0.04, 0.001, False), (0, 0.3, False)]
)
def test_a_residual_is_judged_against_the_noise(ripple, noise, warns):
    assert ("poor-fit" in findings_of(disc(ripple=ripple, noise=noise))) == warns


def test_bad_slices_are_named_unless_they_hardly_hold_tissue():
    slices = [disc(0.15, ripple=0.3), disc(), disc(ripple=0.15), disc(), disc(ripple=0.2)]
    slices.append(disc()[::-1])
    found = findings_of(np.stack(slices), axes=STACK)
    assert {code: each.slices for code, each in found.items()} == {
        "poor-fit": (2, 4),
        "no-decay": (5,),
    }
    assert found["poor-fit"].evidence.startswith("in slices 2, 4, ")


def test_runs_of_slices_become_ranges():
    assert listed([0, 1, 2, 3, 5, 8, 9]) == "0-3, 5, 8, 9"


def test_the_slice_that_moved_is_named(small_slice):
    still = small_slice.kspace()
    moved = still.copy()
    moved[..., 33:] *= np.exp(2j * np.pi * 3 * (np.arange(64) - 32) / 64)[:, None]
    found = findings_of(np.stack([still, moved]), small_slice.echo_times, axes=STACK)
    assert found["movement"].slices == (1,)
    assert not {"fat", "echo-gain"} & set(found)


def test_wrong_coil_maps_are_not_called_movement():
    found = findings_of(disc(), maps=coil_maps((48, 48), 4, 0)[::-1])
    assert "unexplained-data" in found and "movement" not in found


@pytest.mark.parametrize(
    ("width", "given", "warns"), [(8, False, True), (12, False, False), (8, True, False)]
)
def test_a_small_calibration_region(width, given, warns):
    offset = np.arange(48) - 24
    kept = (offset % 3 == 0) | ((offset >= -width // 2) & (offset < width // 2))
    options = {"maps": coil_maps((48, 48), 4, 0)} if given else {}
    found = findings_of(disc() * kept, method="decoupled", max_iterations=1, **options)
    assert ("small-calibration" in found) == warns
