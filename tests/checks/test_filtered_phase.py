import numpy as np
import pytest
from scipy import ndimage

from admm_t2star.checks.filtered_phase import is_high_pass_filtered
from tests.checks.measured import MEASURED, measured_echoes
from tests.study_files import HZ, TE, echoes
from tests.water_fat.phantom import body, noisy


def judged(images, offset=0.0):
    return is_high_pass_filtered(abs(images), np.angle(images) + np.float32(offset))


def filtered(images, width):
    """As SWI does it: divided by a blurred copy."""
    return images * np.exp(-1j * np.angle(ndimage.gaussian_filter(images, width, axes=(1, 2))))


@pytest.mark.parametrize("share", [1, 0.1, 0.02, 0])
def test_a_weak_field_or_none_is_not_taken_for_a_filter(share):
    assert not judged(echoes() * np.exp(-2j * np.pi * (1 - share) * np.multiply.outer(TE, HZ)))


@pytest.mark.parametrize("share", [0.25, 0.05, 0])
def test_nor_is_fat_in_a_weak_field(share):
    scene = body(size=48, slices=2)
    amounts = np.stack([100 - scene.fraction, scene.fraction]) * scene.tissue / 100
    images = noisy(scene.model.echoes(amounts, share * scene.field_hz, scene.r2star), 0.005)
    assert not any(judged(images[:count]) for count in range(2, len(images) + 1))


@pytest.mark.parametrize("offset", [0, np.pi])
def test_filtered_phase_is_known_wherever_its_zero_is(offset):
    assert judged(filtered(echoes(), 1.2), offset)


@pytest.mark.parametrize("name", MEASURED)
def test_measured_phase(name):
    images = measured_echoes(name)
    assert not judged(images) and judged(filtered(images, images.shape[1] / 100))
