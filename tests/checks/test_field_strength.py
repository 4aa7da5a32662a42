import numpy as np
import pytest

from admm_t2star.checks.fat import sample_tissue
from admm_t2star.checks.field_strength import check_field_strength
from admm_t2star.data.findings import Findings
from admm_t2star.water_fat.spectrum import FatSpectrum
from tests.support import measured_data
from tests.water_fat.phantom import body, model_at


def verdict(echoes, times_ms, tesla):
    findings = Findings()
    model = model_at(tesla, times_ms)
    check_field_strength([sample_tissue(echoes)], model, FatSpectrum(), findings)
    return " ".join(map(str, findings))


@pytest.mark.parametrize("count", [3, 4, 6])
@pytest.mark.parametrize(("tesla", "gap", "wrong"), [(1.5, 1.7, 3), (3, 0.9, 1.5)])
def test_the_true_field_strength_is_named(tesla, gap, wrong, count):
    times = 1.2 + gap * np.arange(count)
    echoes = body(tesla, times, ppm=1).echoes.conj()
    assert f"field strength of {tesla} T" in verdict(echoes, times, wrong)
    assert not verdict(echoes, times, tesla * 1.04)


@pytest.mark.parametrize("r2star", [300, 800])
def test_a_noise_floor_is_no_beat_of_fat(r2star):
    times = 1.2 + 2 * np.arange(6)
    parts = np.random.default_rng(0).normal(0, 0.02, (64, 6, 24, 24))
    parts[0] += np.exp(-r2star * times / 1e3)[:, None, None]
    assert not verdict(np.linalg.norm(parts, axis=0), times, 1.5)


@pytest.mark.parametrize("number", [12, 13, 15, 17])
def test_measured_scans_bear_out_their_own_field_strength_only(number):
    with np.load(measured_data(f"water-fat/ismrm-{number}.npz")) as scan:
        echoes, times, tesla = scan["images"], 1e3 * scan["te"], float(scan["tesla"])
    assert not verdict(echoes, times, tesla) and verdict(echoes, times, 4.5 - tesla)
