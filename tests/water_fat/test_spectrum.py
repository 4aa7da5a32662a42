import numpy as np
import pytest

from admm_t2star.data.field_strength import imaging_frequency
from admm_t2star.errors import InputError
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.conditioning import check_echo_times, noise_amplification
from admm_t2star.water_fat.spectrum import FatSpectrum
from tests.water_fat.phantom import SIX_AT_3T, model_at, signal


def test_one_peak_is_opposed_and_then_in_phase():
    spectrum = FatSpectrum(ppm=(-4.0,), shares=(7.0,))
    np.testing.assert_allclose(spectrum.signal([0.000625, 0.00125, 0.0025], 100), [-1j, -1, 1])


def test_the_default_has_the_six_published_peaks():
    model = model_at(3, SIX_AT_3T)
    np.testing.assert_allclose(model.species[1], signal(model, 100, 0), atol=2e-3)


@pytest.mark.parametrize(
    ("ppm", "shares", "words"),
    [
        ((-3.4, -2.6), (1,), "one length"),
        (("fat",), (1,), "numbers"),
        ((), (), "no share"),
        ((-3.4, -2.6), (1, -0.1), "negative"),
        ((1.3, 2.1), (7, 1), "subtract 4.7"),
        ((-434,), (1,), "give ppm"),
        ((np.nan,), (1,), "give ppm"),
    ],
)
def test_a_bad_spectrum_is_refused(ppm, shares, words):
    with pytest.raises(InputError, match=words):
        FatSpectrum(ppm, shares)


def test_the_imaging_frequency_is_preferred_to_the_field_strength():
    assert imaging_frequency(3) == pytest.approx(127.73, abs=0.01)
    assert imaging_frequency(3, 123.2) == pytest.approx(123.2)


@pytest.mark.parametrize("given", [(), (0,), (np.nan,), (15000,), (None, 123e6)])
def test_a_missing_or_absurd_field_strength_names_the_option(given):
    with pytest.raises(InputError, match="--field-strength"):
        imaging_frequency(*given)


def test_only_even_spacing_has_a_period():
    assert model_at(3, [1.23, 2.46, 3.69, 4.93]).period == pytest.approx(811, abs=1)
    assert model_at(3, [1.2, 2.4, 3.9]).period is None
    with pytest.raises(InputError, match="in order"):
        EchoModel.one_exponential([0.002, 0.001])


def test_noise_amplification_is_the_bound_from_finite_differences():
    model = model_at(1.5, [1.3, 2.9, 4.4, 6.6])

    def rows(parameters):
        total, fraction, r2star, field, phase = parameters
        echoes = total * np.exp(1j * phase) * signal(model, fraction, r2star, field)
        return np.r_[echoes.real, echoes.imag]

    bounds = []
    for fraction in (5, 15, 30, 45):
        at = np.array([1, fraction, 0, 0, 0])
        jacobian = np.array([rows(at + step) - rows(at) for step in 1e-5 * np.eye(5)]) / 1e-5
        bounds.append(np.sqrt(4 * np.linalg.inv(jacobian @ jacobian.T)[1, 1]) / 100)
    assert noise_amplification(model) == pytest.approx(np.median(bounds), rel=0.01)


@pytest.mark.parametrize(
    ("tesla", "times", "has_phase", "words"),
    [
        (3, [1.2, 2.3], True, "too few"),
        (3, [1.2, 2.3, 3.4], False, "too few"),
        (3, 2.3 * np.arange(1, 7), True, "cannot tell"),
        (2.89, 2.46 * np.arange(1, 7), False, "cannot tell"),
        (3, 1.15 + 2.3 * np.arange(6), True, "cannot tell"),
        (0.35, [1, 2, 3, 4], True, "cannot tell"),
    ],
)
def test_useless_echo_times_are_refused_in_one_line(tesla, times, has_phase, words):
    with pytest.raises(InputError, match=words) as refusal:
        check_echo_times(model_at(tesla, times), has_phase)
    assert "\n" not in str(refusal.value)
