"""Input that gives a wrong map must not do so in silence."""

import re
from dataclasses import replace

import numpy as np
import pytest

from admm_t2star import ReconstructionWarning, Simulation, reconstruct
from admm_t2star.simulation.coils import coil_maps
from tests.support import WEIGHTS_1


def warnings_of(*arguments, **options):
    with pytest.warns(ReconstructionWarning):
        return " ".join(reconstruct(*arguments, **options).warnings)


def transformed(kspace, axis):
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, axis), axis=axis), axis)


def without_later_centres(kspace):
    kspace[1:, :, 30:34, 28:32] = 0
    return kspace


@pytest.mark.parametrize(
    ("rate", "spoil", "words"),
    [
        (0.3, lambda k: k[::-1], "does not decay"),
        (0.3, lambda k: k[[1, 0, 2, 3, 4, 5]], "brighter in echo 2"),
        (0.3, lambda k: np.fft.fft2(np.fft.ifft2(k)), "--mask"),
        (0.3, without_later_centres, "echo 2, 3, 4, 5, 6"),
        (1, lambda k: transformed(k, 2), "no sharp peak along ky"),
    ],
)
def test_spoiled_kspace(small_slice, rate, spoil, words):
    kspace = spoil(replace(small_slice, rate=rate).kspace())
    assert words in warnings_of(kspace, small_slice.echo_times)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"maps": coil_maps((64, 60), 8, 3)[::-1]}, "unexplained"),
        ({"crop": 0.9999}, "unexplained"),
        ({"noise": np.ones((8, 3), complex)}, "too few"),
        ({"tolerance": 0.1}, "no use for --tolerance"),
        ({"method": "decoupled", "weights": {"lam": 1}, "tolerance": 1}, "no use for --lambda"),
    ],
)
def test_unsuitable_options(small_slice, options, words):
    assert words in warnings_of(small_slice.kspace(), small_slice.echo_times, **options)


def test_late_echoes_bias_unsteered_weights_and_the_advice_mends_it(small_slice):
    truth = small_slice.truth()
    t2star = 1 / np.median(truth.r2star[truth.brain])
    times = 0.004 + t2star * np.array([0, 0.5, 1, 1.5, 3.5, 4.5, 5.5])
    long_train = replace(small_slice, echo_times=tuple(times))
    kspace = long_train.kspace()
    with pytest.warns(ReconstructionWarning, match="--first-echoes 4"):
        whole = reconstruct(kspace, times, weights=WEIGHTS_1)
    shortened = reconstruct(kspace, times, weights=WEIGHTS_1, first_echoes=4)

    def bias(maps):
        return maps.r2star[truth.brain].mean() / truth.r2star[truth.brain].mean() - 1

    assert not shortened.warnings
    assert bias(whole) < -2 * abs(bias(shortened))
    assert not reconstruct(replace(long_train, rate=1).kspace(), times).warnings


def test_the_shipped_weights_warn_only_of_far_later_echoes(small_slice):
    truth = small_slice.truth()
    times = 0.004 + np.array([0, 0.5, 1, 2, 5, 9]) / np.median(truth.r2star[truth.brain])
    kspace = replace(small_slice, echo_times=tuple(times)).kspace()
    assert "--first-echoes 5" in warnings_of(kspace, times)


def body_with_liver(rate, times, full=False):
    """Noisy k-space of a disc of 35/s, of which a smaller disc decays at `rate`, and that disc."""
    y, z = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2, indexing="ij")
    liver, rng = np.hypot(y + 0.2, z) < 0.45, np.random.default_rng(0)
    decay = np.exp((100j * y - np.where(liver, rate, 35)) * times[:, None, None, None])
    images = np.fft.ifftshift((np.hypot(y, z) < 0.85) * decay * coil_maps((64, 64), 6, 3), (2, 3))
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))
    kspace += 0.01 * rng.standard_normal((*kspace.shape, 2)) @ [1, 1j]
    scan = Simulation(shape=(64, 64), coils=1, rate=0.25, calibration=16, echo_times=tuple(times))
    return kspace * (full or scan.kspace() != 0), liver


def test_a_liver_with_iron_is_named_and_the_advice_mends_it():
    times = 0.0009 * np.arange(1, 13)
    kspace, liver = body_with_liver(1100, times)
    with pytest.warns(ReconstructionWarning, match="iron overload") as caught:
        whole = reconstruct(kspace, times)
    useful = int(re.search(r"--first-echoes (\d+)", str(caught[0].message))[1])
    with pytest.warns(ReconstructionWarning, match="uncertain"):  # the slow tissue is, now
        shortened = reconstruct(kspace, times, first_echoes=useful)
    assert np.median(whole.r2star[liver]) < 950
    assert np.median(shortened.r2star[liver]) == pytest.approx(1100, rel=0.08)


@pytest.mark.parametrize(("rate", "full"), [(350, False), (1100, True)])
def test_a_liver_that_reads_true_gets_no_warning(rate, full):
    times = 0.0009 * np.arange(1, 13)
    kspace, liver = body_with_liver(rate, times, full)
    maps = reconstruct(kspace, times)
    assert np.median(maps.r2star[liver]) == pytest.approx(rate, rel=0.05)
    assert not maps.warnings


def test_a_slice_without_sensitivities_is_named(small_slice):
    kspace = np.stack([small_slice.kspace()] * 2, 2)
    maps = coil_maps((64, 60), 8, 3)[:, None] * np.array([1, 0])[:, None, None]
    options = {"maps": maps, "axes": ("echo", "coil", "slice", "ky", "kz")}
    assert "slice(s) 1 hold signal" in warnings_of(kspace, small_slice.echo_times, **options)


def test_decimal_commas_taken_as_separators(small_slice, save_scan, command):
    assert "decimal mark" in command("info", save_scan(small_slice), "--te", "2,46,4,92,7,38ms")[1]


def test_slices_that_fill_each_others_gaps_are_not_fully_sampled(small_slice):
    kspace = np.stack([replace(small_slice, rate=1).kspace()] * 2)
    for index in (0, 1):
        kspace[index, :, :, [n for n in range(index, 64, 2) if abs(n - 32) > 8]] = 0
    maps = reconstruct(kspace, small_slice.echo_times, axes="slice,echo,coil,ky,kz")
    assert maps.provenance["EstimationAlgorithm"] == "unrolled"
    assert maps.provenance["SamplingRate"] == pytest.approx(0.625)
