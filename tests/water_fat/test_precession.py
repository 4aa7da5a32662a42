import numpy as np
import pytest

from admm_t2star.errors import InputError
from admm_t2star.fieldmap.odd_even import find_odd_even_phase
from admm_t2star.voxelwise.model import EchoModel
from admm_t2star.water_fat.precession import find_precession
from tests.water_fat.phantom import alternating, body, grid, noisy, signal

X, Y, _ = grid(56)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("theta", [None, 0.3 + 2 * X, -0.2 - 5 * Y + 0.2 * X * Y])
def test_sign_and_odd_even_phase_are_found_together(sign, theta):
    case = body(ppm=2)
    measured = case.echoes if theta is None else alternating(case.echoes, theta)
    measured = measured if sign > 0 else measured.conj()
    found = find_precession(measured, case.model)
    assert (found.sign, found.certain, found.odd_even is None) == (sign, True, theta is None)
    assert abs(found.to_model(measured) - case.echoes).max() < 0.02


def test_water_alone_leaves_the_sign_open():
    model = body().model
    found = find_precession(noisy(signal(model, 0 * X, 30, 100 * X), 0.02), model)
    assert (found.sign, found.certain) == (1, False)


def test_the_sign_can_be_overridden():
    case = body()
    assert find_precession(case.echoes, case.model, -1).sign == -1
    with pytest.raises(InputError, match="1 or -1"):
        find_precession(case.echoes, case.model, 0)


@pytest.mark.parametrize("times", [[4, 9, 14], [4, 9, 15], [3, 6, 10, 13, 18], range(3, 39, 3)])
def test_one_exponential_finds_the_phase_of_a_bipolar_readout_alone(times):
    model = EchoModel.one_exponential(np.array(times) / 1e3)
    echoes, theta = noisy(signal(model, 0 * X, 30, 10 + 30 * Y), 0.02), 0.4 - 1.5 * X
    assert find_odd_even_phase(echoes, model) is None
    found = find_odd_even_phase(alternating(echoes, theta), model)
    np.testing.assert_allclose(found.radians(X.shape), theta, atol=0.02)
