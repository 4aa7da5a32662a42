"""Scans whose every volume or weighting must count."""

import numpy as np
import pytest
import scipy.optimize

from tests.study_files import (
    BODY,
    SPOT,
    TE,
    X,
    assert_field,
    assert_rate,
    echoes,
    load,
    save_scan,
    sidecar,
)

TRUTH = 30 * (1 + SPOT)
# Each weighting has a contrast of its own, and that with MT has fewer echoes.
WEIGHTINGS = {"pdw": (1 + 0 * X, 4), "t1w": (0.8 - 0.4 * SPOT, 4), "mtw": (0.5 + 0.2 * X, 3)}


def save_protocol(folder, noise):
    trains = {}
    for seed, (name, (gain, count)) in enumerate(WEIGHTINGS.items()):
        trains[name] = echoes(times=TE[:count], noise=noise, gain=gain, seed=seed)
        for step, (end, part) in enumerate((("", abs), ("_ph", np.angle))):
            save_scan(
                folder,
                f"{name}_flash_e{{}}{end}",
                part(trains[name]),
                TE[:count],
                SeriesNumber=2 * seed + step,
            )
    return trains


def test_without_a_prior_the_weightings_give_the_joint_least_squares_fit(tmp_path, command):
    trains = save_protocol(tmp_path / "in", noise=10)
    flags = ["--lambda2", 1e-9, "--lambda3", 1e-9, "--noise-floor", 0]
    assert command("fit", tmp_path / "in", "-o", tmp_path, *flags)[0] == 0
    names = ("R2starmap", "desc-PDw_S0map", "desc-T1w_S0map", "desc-MTw_S0map")
    found = np.stack([load(tmp_path, name) for name in names], -1)
    for voxel in map(tuple, np.argwhere(BODY)[::40]):

        def misfit(values, voxel=voxel):
            pairs = zip(values[1:], trains.values(), strict=True)
            return np.concatenate(
                [s0 * np.exp(-values[0] * TE[: len(t)]) - abs(t[:, *voxel]) for s0, t in pairs]
            )

        expected = scipy.optimize.least_squares(misfit, [30, 500, 500, 500]).x
        np.testing.assert_allclose(found[voxel], expected, rtol=0.015)
    assert_field(load(tmp_path, "fieldmap"))


def test_weightings_together_beat_one_alone_and_keep_an_honest_interval(tmp_path, command):
    save_protocol(tmp_path / "in", noise=25)
    line, errors = ["fit", tmp_path / "in", "-o", tmp_path / "out", "--overwrite"], []
    for choice in (["--te", "4,11,18,25ms"], ["--series", "pdw"]):
        assert command(*line, *choice)[0] == 0
        errors.append(abs(load(tmp_path / "out") - TRUTH)[BODY])
        assert 0.8 < (errors[-1] < load(tmp_path / "out", "uncertainty")[BODY]).mean() < 0.98
    assert errors[0].mean() < 0.9 * errors[1].mean()
    assert not list((tmp_path / "out").glob("*desc-*S0map*"))


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.slow
def test_a_long_noisy_time_series_has_neither_noise_nor_bias(tmp_path, command, is_masked):
    series = np.stack([abs(echoes(noise=90, seed=n)) for n in range(200)], -1)
    save_scan(tmp_path / "in", "bold_e{}", series * (BODY[..., None] | (not is_masked)))
    assert command("fit", tmp_path / "in", "-o", tmp_path)[0] == 0
    assert_rate(load(tmp_path))
    assert abs(load(tmp_path) - TRUTH)[BODY].mean() < 1.2
    assert np.median(load(tmp_path, "S0map")[BODY]) == pytest.approx(800, rel=0.02)
    assert sidecar(tmp_path)["CombinedImages"] == 200
