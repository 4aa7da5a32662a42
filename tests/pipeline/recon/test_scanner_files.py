"""The maps of files as scanners write them, beside the values that were put in."""

import numpy as np
import pytest

from admm_t2star import reconstruct
from tests.io import scans
from tests.io.ismrmrd_files import lines_of, write_lines
from tests.io.scans import TE, fft, ifft

R2STAR, HERTZ = 40, 30 / (2 * np.pi)  # of `scans.images`


def tissue(images):
    return abs(images[0, 0]) > 0.3 * abs(images[0, 0]).max()


def test_siemens_data_give_the_field_and_the_phase_with_their_own_sign(tmp_path):
    images = scans.images((20, 18))
    lines = lines_of(ifft(images)[..., None])
    path = write_lines(tmp_path / "a.h5", lines, TE, (20, 18, 1), vendor="Siemens Healthineers")
    maps, inside = reconstruct(path, keep_echoes=True), tissue(images)
    np.testing.assert_allclose(maps.field_hz[inside], HERTZ, atol=0.01)
    step = np.angle(maps.echoes[1] * maps.echoes[0].conj())[inside]
    np.testing.assert_allclose(step, 2 * np.pi * HERTZ * (TE[1] - TE[0]), atol=1e-3)


@pytest.mark.parametrize("shape", [(20, 6), (20, 3), (2, 20)])
def test_thin_fully_sampled_slabs(shape):
    images = scans.images(shape, coils=4)
    maps = reconstruct(fft(images), TE)
    np.testing.assert_allclose(maps.r2star[tissue(images)], R2STAR, rtol=0.01)
