import numpy as np
import pytest

from admm_t2star import SpinEcho, WaterFat
from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.fit.run import fit_images
from admm_t2star.pipeline.models.mapping import mapping_of
from tests.dephased import Head

TIMES = 0.002 * np.arange(1, 9)


@pytest.mark.parametrize("signal", [None, WaterFat(1.5), SpinEcho()])
def test_each_region_has_its_mean_decay_and_a_fit_through_it(signal):
    head = Head(cavity=0, profile="point", fat=0.3 * isinstance(signal, WaterFat))
    inside, rates = (x[:, :40, :2].transpose(0, 2, 1) for x in head.truth())
    echoes = 700 * head.echoes(TIMES)[:, :, :40, :2].transpose(0, 1, 3, 2)
    images = EchoImages(abs(echoes), np.angle(echoes), TIMES, np.eye(4), 1)
    labels = (inside * rates).astype(int)
    maps = fit_images(images, FitOptions(mapping=mapping_of(signal)), labels=labels)
    assert list(maps.region_decays) == [20, 40]
    for label, decay in maps.region_decays.items():
        measured = abs(echoes[:, labels == label]).mean(1)
        np.testing.assert_allclose(decay.echoes, measured, rtol=0.005)
        fit = np.interp(TIMES, np.linspace(TIMES[0], TIMES[-1], len(decay.fit)), decay.fit)
        np.testing.assert_allclose(fit, measured, rtol=0.02)
