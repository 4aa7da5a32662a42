"""From `design` to maps, with pypulseq alone saying where and when each sample is taken."""

import nibabel
import numpy as np
import pytest

from admm_t2star import design
from tests.io import scans
from tests.io.ismrmrd_files import acquisition, write_lines
from tests.io.sequences import AXES, as_played, save_played

SIZE, VOXEL, TE = (8, 32, 28), np.array([4, 5, 6]), (0.004, 0.010, 0.016, 0.022)
X, Y, Z = np.meshgrid(*((np.arange(n) - n // 2) / (n / 2) for n in SIZE), indexing="ij")
BODY = (X > -0.2) & (X < 0.3) & (Y**2 + Z**2 < 0.7)
R2STAR = BODY * np.where(Y < -0.1, 20, np.where(Z < 0, 40, 70))


def acquired(positions, times):
    """`(readout, coil, sample)`: a sum over the voxels, each decaying and turning as it is read."""
    turn = np.pi * np.arange(6)[:, None] / 3
    x, y, z = X[BODY], Y[BODY], Z[BODY]
    coils = np.exp(1j * turn + (0.7 + 0.6j) * (y * np.cos(turn) + z * np.sin(turn)))
    places = np.c_[x, y, z] * np.multiply(SIZE, VOXEL) / 2e3
    rate = -R2STAR[BODY] + 2j * np.pi * (8 + 6 * y)
    data = 0.05 * scans.noise((len(times), len(coils), times.shape[1]))
    for row in np.flatnonzero(np.isfinite(times[:, 0])):
        exponent = np.outer(times[row], rate) - 2j * np.pi * positions[row] @ places.T
        data[row] += coils @ np.exp(exponent.astype(np.complex64)).T
    return data


@pytest.mark.filterwarnings("ignore::admm_t2star.errors.ReconstructionWarning")
@pytest.mark.parametrize(("readout", "vendor"), [("monopolar", "siemens"), ("bipolar", "ge")])
@pytest.mark.slow
def test_a_designed_sequence_gives_the_phantoms_r2star(tmp_path, command, readout, vendor):
    options = {
        "rate": 0.3,
        "calibration": 12,
        "dummies": 2,
        "bandwidth": 1000,
        "interpreter": vendor,
    }
    design(SIZE, VOXEL, TE, readout=readout, output=tmp_path, **options)
    sequence, positions, times = as_played(tmp_path / "sequence.seq")
    data = acquired(positions, times)

    def r2star(path, *options):
        assert command("recon", path, "-o", path.with_suffix(""), *options)[0] == 0
        return nibabel.load(next(path.with_suffix("").glob("*R2starmap.nii.gz")))

    placed = r2star(save_played(tmp_path / "zeros.h5", data), "--seq", tmp_path / "sequence.seq")
    for rate in (20, 40, 70):
        region = rate == R2STAR
        inner = region & np.all([np.roll(region, n, a) for n in (1, -1) for a in (1, 2)], 0)
        assert placed.get_fdata()[inner].mean() == pytest.approx(rate, rel=0.05)

    other = tmp_path / "another seed"
    design(SIZE, VOXEL, TE, readout=readout, output=other, seed=1, **options)
    status, _, error = command("info", tmp_path / "zeros.h5", "--seq", other / "sequence.seq")
    assert status == 2 and "does not belong" in error

    labels = sequence.evaluate_labels(evolution="adc")
    lines = [
        acquisition(
            row,
            flags=[19] * labels["NOISE"][n] + [22] * labels["REV"][n],
            line=labels["LIN"][n],
            partition=labels["PAR"][n],
            echo=labels["ECO"][n],
            **AXES,
        )
        for n, row in enumerate(data)
    ]
    fov = np.multiply(SIZE, VOXEL).tolist()
    space = {"fov": (2 * fov[0], *fov[1:]), "recon_matrix": SIZE, "recon_fov": fov}
    labelled = r2star(write_lines(tmp_path / "labels.h5", lines, TE, (16, *SIZE[1:]), **space))
    np.testing.assert_allclose(labelled.get_fdata()[BODY], placed.get_fdata()[BODY], atol=0.05)
    np.testing.assert_allclose(labelled.affine, placed.affine, atol=1e-3)
