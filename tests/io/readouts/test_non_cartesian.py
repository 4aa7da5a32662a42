import numpy as np
import pytest

from admm_t2star.data import limits
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_array, read_scan
from tests.io import scans
from tests.io.ismrmrd_files import acquisition, write_lines
from tests.io.scans import TE, assert_close, dense, ifft, run, warned

ANGLES = np.pi * (np.arange(5) + np.arange(3)[:, None] / 3) / 5
RADII = (np.arange(16) - 8) / 16
POINTS = RADII[:, None] * np.stack([np.cos(ANGLES), np.sin(ANGLES)], -1)[:, :, None]
POINTS = POINTS.astype(np.float32)  # (echo, spoke, sample, 2)
DATA = scans.noise((3, 2, 4, 5, 16))  # (echo, coil, partition, spoke, sample)


@pytest.mark.parametrize(
    ("units", "period"), [("cycles/voxel", 1), ("radians/voxel", 2 * np.pi), ("cycles/fov", (8, 6))]
)
def test_units_in_an_npz(tmp_path, units, period):
    arrays = {"kspace": DATA[:, :, 0], "traj": POINTS * period, "traj_units": units}
    np.savez(tmp_path / "a.npz", te=TE[::-1], matrix=(8, 6), **arrays)
    scan = read_scan(tmp_path / "a.npz")
    assert_close(scan.trajectory, POINTS[::-1].reshape(3, -1, 2))
    assert_close(dense(scan), DATA[::-1, :, :1].reshape(3, 2, 1, -1))
    assert (scan.matrix, scan.geometry.axes) == ((8, 6), (1, 2, 0))


@pytest.mark.parametrize(
    ("points", "units", "matrix", "words"),
    [
        (POINTS, None, (8, 8), "no stated unit"),
        (POINTS, "cycles/voxel", None, "--matrix"),
        (POINTS * 8, "cycles/voxel", (8, 8), "800%"),
        (POINTS, "radians/voxel", (8, 8), "16%"),
        (POINTS[:, :4], "cycles/voxel", (8, 8), "shape"),
        (POINTS[..., [0, 1, 1]], "cycles/voxel", (8, 8), "leaves the plane"),
    ],
)
def test_a_trajectory_is_never_wrapped_or_rescaled(points, units, matrix, words):
    with pytest.raises(InputError, match=words):
        scan_from_array(DATA[:, :, 0], TE, trajectory=points, trajectory_units=units, matrix=matrix)


def test_round_off_across_the_plane_is_ignored():
    points = np.concatenate([POINTS, -1e-7 * POINTS[..., :1]], -1)
    known = {"trajectory_units": "cycles/voxel", "matrix": (8, 8)}
    scans = [scan_from_array(DATA[:, :, 0], TE, trajectory=p, **known) for p in (points, POINTS)]
    np.testing.assert_array_equal(scans[0].trajectory, scans[1].trajectory)


def test_stack_of_stars_array_with_one_trajectory():
    options = {"trajectory_units": "cycles/fov", "axes": "echo,coil,kz,spoke,sample"}
    scan = scan_from_array(DATA, TE, trajectory=16 * POINTS[0], **options)
    assert_close(dense(scan), ifft(DATA, (2,)).reshape(3, 2, 4, -1))
    assert_close(scan.trajectory[2], POINTS[0].reshape(-1, 2))
    assert scan.matrix == (16, 16)


def radial_file(path, partitions, counter="partition", scale=1):
    lines = [
        acquisition(DATA[e, :, z, s], trajectory=scale * POINTS[e, s], echo=e, **{counter: z})
        for z in range(partitions)
        for s in range(5)
        for e in range(3)
    ]
    depth = partitions if counter == "partition" else 1
    return lines, lambda: write_lines(path, lines, TE, (8, 8, depth), trajectory="radial")


@pytest.mark.parametrize("block_bytes", [2**25, 2100])
@pytest.mark.parametrize("counter", ["partition", "slice"])
def test_ismrmrd_stacks(tmp_path, monkeypatch, counter, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    lines, write = radial_file(tmp_path / "a.h5", 4, counter)
    lines += lines[:7]  # averages
    scan = read_scan(write())
    expected = ifft(DATA, (2,)) if counter == "partition" else DATA
    assert_close(dense(scan), expected.reshape(3, 2, 4, -1))
    assert_close(scan.trajectory, POINTS.reshape(3, -1, 2))
    assert scan.matrix == (8, 8) and warned(scan, "cycles/voxel")


def test_ismrmrd_units_must_be_given_unless_evident(tmp_path):
    path = radial_file(tmp_path / "a.h5", 1, scale=6.4)[1]()
    with pytest.raises(InputError, match="--traj-units"):
        read_scan(path)
    scan = read_scan(path, ReadOptions(trajectory_units="cycles/fov"))
    assert_close(scan.trajectory, 0.8 * POINTS.reshape(3, -1, 2))


@pytest.mark.parametrize(
    ("encoded", "fov", "recon", "scale"),
    [
        ((8, 8), (24, 24), 16, 1),  # interpolated
        ((8, 8), (24, 24), 4, 1),
        ((8, 8), (24, 24), 16, 8),
        ((8, 8), (24, 24), 16, 2 * np.pi),
        ((16, 16), (48, 48), 8, 1),  # oversampled
        ((16, 16), (48, 48), 16, 16),
        ((16, 16), (48, 48), 8, 8),
        ((16, 8), (48, 24), 8, 1),  # along x alone
        ((16, 8), (48, 24), 8, (16, 8)),
        ((16, 8), (48, 24), 8, 16),
        ((16, 8), (24, 24), 8, 1),
        ((16, 5), (48, 24), 8, 1),  # y counts the spokes
    ],
)
def test_a_trajectory_is_in_the_units_of_the_encoded_space(read, encoded, fov, recon, scale):
    """Each header describes 3 mm voxels in a view of 24 mm."""
    lines = radial_file(None, 1, scale=np.float32(scale))[0]
    space = {"fov": (*fov, 5), "recon_matrix": (recon, recon, 1), "recon_fov": (24, 24, 5)}
    options = {"trajectory_units": "cycles/fov"} if (encoded[0], scale) == (16, 8) else {}
    scan = read(lines, (*encoded, 1), options=options, trajectory="radial", **space)
    assert_close(scan.trajectory, POINTS.reshape(3, -1, 2))
    assert (scan.matrix, scan.geometry.interpolated) == ((8, 8), (16, 16) if recon > 8 else None)
    assert scan.geometry.voxel_size == (24 / max(recon, 8), 24 / max(recon, 8), 5)


def test_siemens_spokes_keep_their_phase(read):
    scan = read(radial_file(None, 1)[0], (8, 8, 1), trajectory="radial", vendor="SIEMENS")
    assert_close(dense(scan), DATA[:, :, :1].reshape(3, 2, 1, -1))
    assert_close(scan.trajectory, -POINTS.reshape(3, -1, 2))


def test_half_spokes_beside_whole_ones(read):
    radii = np.arange(-8, 8, dtype="f4")[:, None] / 16
    lines = [
        acquisition((echo + 1) * points[None] @ [1, 1j] + 1, trajectory=points, echo=echo)
        for direction in np.float32([[1, 0], [0, 1], [0.6, 0.8]])
        for echo, points in enumerate([radii[8:] * direction, *[radii * direction] * 2])
    ]
    scan = read(lines, (16, 16, 1), trajectory="radial")
    assert scan.mask.sum(1).tolist() == [24, 48, 48]
    expected = np.c_[1:4] * (scan.trajectory @ [1, 1j]) + 1
    assert_close(dense(scan)[:, 0, 0], expected * scan.mask)


def test_a_stack_with_holes_is_refused(tmp_path):
    lines, write = radial_file(tmp_path / "a.h5", 4)
    del lines[20]
    with pytest.raises(InputError, match="every partition"):
        read_scan(write())


def test_bart_radial_data_give_barts_phantom(tmp_path):
    for command in [
        "traj -r -x 32 -y 51 traj",
        "phantom -k -t traj echo",
        "join 5 echo echo echo kspace",
        "phantom -x 32 truth",
    ]:
        run("bart", *command.split(), cwd=tmp_path)
    scan = read_scan(tmp_path / "kspace", ReadOptions(echo_times=TE, trajectory=tmp_path / "traj"))
    assert (scan.matrix, scan.mask.shape) == ((32, 32), (3, 32 * 51))
    points = scan.trajectory[0]
    y, z = (np.exp(2j * np.pi * np.outer(np.arange(32) - 16, axis)) for axis in points.T)
    image = abs((y * dense(scan)[0, 0, 0] * np.hypot(*points.T)) @ z.T)
    truth = read_array(tmp_path / "truth")
    match = [np.corrcoef(image.ravel(), t.ravel())[0, 1] for t in (truth, truth.T, truth[::-1])]
    assert match[0] > 0.7 and np.argmax(match) == 0


def test_bart_ecalib_maps(tmp_path):
    for command in ["phantom -k -s 4 -x 24 echo", "ecalib -r 16 echo maps", "join 5 echo echo k"]:
        run("bart", *command.split(), cwd=tmp_path)
    scan = read_scan(tmp_path / "k.hdr", ReadOptions(echo_times=TE[:2], maps=tmp_path / "maps.cfl"))
    assert warned(scan, "2 sets of maps")
    coil_images, maps = ifft(dense(scan)[0, :, 0]), scan.maps(0)
    explained = np.linalg.norm((coil_images * maps.conj()).sum(0)) / np.linalg.norm(coil_images)
    assert explained > 0.97


def test_first_echoes_keep_their_own_trajectories():
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 40, 2))
    kspace = scans.noise((3, 2, 40))
    options = {"trajectory_units": "cycles/voxel", "matrix": (8, 8), "first_echoes": 2}
    scan = scan_from_array(kspace, TE, trajectory=points, **options)
    assert_close(scan.trajectory, points[:2])
    assert_close(dense(scan)[:, :, 0], kspace[:2])
