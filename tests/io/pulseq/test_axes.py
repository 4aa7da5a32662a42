"""Where a Pulseq scan lands in the patient."""

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io.scans import volumes, warned
from tests.io.sequences import FOV, as_played, cartesian, excite, save_played, signal, written
from tests.io.twix_files import line, measurement, protocol, write_twix
from tests.support import measured_data

# Metres along the sequence's axes. Without a rotation, a twix file's phase, read and slice
# directions are left, posterior and superior.
POINT = np.array([FOV / 4, -FOV / 8, 0.008])


@pytest.fixture(scope="module")
def siemens(tmp_path_factory):
    """A point that lies in one of two slices."""
    folder = tmp_path_factory.mktemp("siemens")
    depths = (POINT[2], -0.002)
    sequence = cartesian(np.repeat(range(-4, 4), 2), pulses=lambda s, n: excite(s, [depths[n % 2]]))
    path = written(sequence, folder / "a.seq")
    data = signal(as_played(path)[1], POINT[None], sign=1)
    data *= np.resize([1, 1, 0.1, 0.1], len(data))[:, None, None]
    header = protocol(64, 64, 1, (300, 300, 3), [0.1]) | {"tSequenceFileName": '"pulseq"'}
    return write_twix(folder / "a.dat", measurement(list(map(line, data)), header)), path


@pytest.mark.parametrize(
    ("axes", "ras"),
    [
        (None, (-25, 50, -8)),
        ("read-,phase-,slice-", (-25, 50, -8)),
        ("read,phase,slice", (25, -50, 8)),
        ("Phase, -read, slice+", (-50, -25, 8)),
    ],
)
def test_a_point_lands_where_the_interpreter_played_it(siemens, axes, ras):
    scan = read_scan(siemens[0], ReadOptions(seq=siemens[1], seq_axes=axes))
    image = abs(volumes(scan)[0, 0])
    brightest = np.unravel_index(image.argmax(), image.shape)
    found = nibabel.affines.apply_affine(scan.geometry.affine, brightest)
    np.testing.assert_allclose(found, ras, atol=0.05)
    assert bool(warned(scan, "phase-encoding axis only")) == (axes is None)


@pytest.mark.parametrize("axes", ["read,phase", "read,read,slice", "x,y,z", "-read-,phase,slice"])
def test_axes_that_name_no_frame_are_refused(siemens, axes):
    with pytest.raises(InputError, match="cannot read --seq-axes"):
        read_scan(siemens[0], ReadOptions(seq=siemens[1], seq_axes=axes))


def test_axes_need_a_sequence(tmp_path):
    path = save_played(tmp_path / "a.h5", np.ones((2, 1, 8), complex))
    with pytest.raises(InputError, match="--seq-axes does not apply"):
        read_scan(path, ReadOptions(seq_axes="read,phase,slice"))


def water_edges(name):
    """For each readout position, the millimetres towards anterior at which the water ends."""
    scan = read_scan(measured_data(f"{name}.dat"), ReadOptions(seq=measured_data(f"{name}.seq")))
    image = gaussian_filter(np.linalg.norm(volumes(scan)[0], axis=0)[..., 0], 1)
    anterior = scan.geometry.affine[1, 1] * np.arange(image.shape[1])
    rows = [anterior[row] for row in image > 0.25 * np.percentile(image, 99) if row.any()]
    return np.array([row.min() for row in rows]), np.array([row.max() for row in rows])


def test_the_air_in_a_measured_sphere_is_on_top():
    bottom, top = water_edges("pulseq-gre/02_GRE_3echoes")
    centre = np.mean([bottom[:20], top[:20], bottom[-20:], top[-20:]])
    assert np.median(top) - centre < centre - np.median(bottom) - 3


def test_the_level_surface_in_a_tilted_bottle_is_on_top():
    bottom, top = (
        np.unique(edge, return_counts=True)[1] for edge in water_edges("pulseq-oriented/scan")
    )
    assert top.max() > 2 * bottom.max()
