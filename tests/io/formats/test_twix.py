import numpy as np
import pytest
import twixtools
from scipy.spatial.transform import Rotation

from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan, require_mappable
from tests.io import scans
from tests.io.scans import TE, assert_close, dense, fft, ifft, resized, volumes, warned
from tests.io.twix_files import line, measurement, protocol, write_twix
from tests.support import measured_data

TRUTH = scans.images((12, 8, 4))
MONOPOLAR, BIPOLAR = "pulseq-gre/02_GRE_3echoes.dat", "pulseq-gre/03_GRE_3echoes_bipolar.dat"


def gre(truth=TRUTH, extra=(), vb=False, **place):
    """A 3D scan with 2×2×4 mm voxels, oversampled on all axes, with reflected even echoes."""
    stored = ifft(resized(truth, (24, 10, 6)), (2, 3, 4))  # the opposite sign
    lines = list(extra)
    for z, y, echo in np.ndindex(6, 10, 3):
        data, flags = stored[echo, :, :: (-1) ** echo, y, z], ["REFLECT"] * (echo % 2)
        lines.append(line(data, *flags, vb=vb, centre=(5, 3), Lin=y, Par=z, Eco=echo, **place))
    more = {"dPhaseOversamplingForDialog": 0.25, "dSliceOversamplingForDialog": 0.5}
    return measurement(
        lines, protocol(12, 10, 6, (24, 16, 16), TE, lImagesPerSlab=4, **more), vb=vb
    )


@pytest.mark.parametrize("vb", [False, True])
def test_a_3d_scan(tmp_path, vb):
    others = [line(np.ones((2, 24)), flag, vb=vb) for flag in ("PHASCOR", "RTFEEDBACK")]
    others += [] if vb else [line(np.ones((1, 7)), "SYNCDATA")]
    path, content = tmp_path / "meas é, 1", gre(extra=others, vb=vb)
    path.write_bytes(content) if vb else write_twix(path, content)
    scan = read_scan(path)
    assert_close(volumes(scan), TRUTH)
    np.testing.assert_allclose(scan.echo_times, TE)
    assert (scan.skipped, scan.findings) == ({"feedback": 1, "phase correction": 1}, ())


def test_an_oblique_point_lands_at_its_scanner_coordinates(tmp_path):
    turn, centre = Rotation.from_euler("xyz", [20, -35, 50], degrees=True), np.array([12, -30, 7])
    point = np.zeros_like(TRUTH)
    point[:, :, 6 + 3, 4 - 2, 2 + 1] = 1
    content = gre(point, position=centre, turn=np.roll(turn.as_quat(), 1))
    scan = read_scan(write_twix(tmp_path / "a.dat", content))
    volume = abs(volumes(scan)[0, 0])
    found = scan.geometry.affine @ [*np.unravel_index(volume.argmax(), volume.shape), 1]
    expected = centre + turn.apply([-2 * 2, 3 * 2, 1 * 4])  # phase, read, slice
    np.testing.assert_allclose(found[:3], expected * [-1, -1, 1], atol=1e-3)


def test_the_last_measurement_with_noise_from_an_earlier_one(tmp_path):
    lines = [line(scans.noise((2, 512), seed), "NOISEADJSCAN") for seed in range(4)]
    lines += [line(np.ones((5, 8)), Lin=y, centre=(1, 0)) for y in range(2)]
    header = protocol(4, 2, 1, (8, 4, 1), TE[:1]) | {"sRXSPEC.alDwellTime[0]": 5000}
    path = write_twix(tmp_path / "a.dat", measurement(lines, header), gre())
    scan = read_scan(path)
    assert_close(volumes(scan), TRUTH)
    assert scan.noise.std() == pytest.approx((5 / 20) ** 0.5, rel=0.05)
    assert warned(scan, "2 measurements")
    assert read_scan(path, ReadOptions(measurement=0)).coils == 5
    with pytest.raises(InputError, match="--measurement 0 to 1"):
        read_scan(path, ReadOptions(measurement=2))


def test_a_reference_scan_with_its_own_counters(tmp_path):
    data = resized(ifft(resized(TRUTH[0], (24, 10, 6)), (1, 2, 3)), (5, 3))
    lines = [
        line(3 * data[..., y, z], "PATREFSCAN", centre=(2, 1), Lin=y, Par=z)
        for y, z in np.ndindex(5, 3)
    ]
    scan = read_scan(write_twix(tmp_path / "a.dat", gre(extra=lines)))
    assert_close(volumes(scan), TRUTH)
    expected = resized(resized(fft(resized(TRUTH[0], (10, 6))), (5, 3)), (10, 6))
    assert_close(dense(scan.reference)[0], 3 * expected)


@pytest.mark.parametrize("mode", [None, 1, 2])
def test_integrated_reference_lines_join_their_echoes(tmp_path, mode):
    stored, lines = ifft(resized(TRUTH, (24, 8, 4)), (2, 3, 4)), []
    for z, y, echo in np.ndindex(4, 8, 3):
        caipirinha, central = (y + z) % 2 == 0, 2 <= y <= 6
        flags = ["PATREFANDIMASCAN" if caipirinha else "PATREFSCAN"] * central
        if caipirinha or central:
            lines.append(
                line(stored[echo, ..., y, z], *flags, centre=(4, 2), Lin=y, Par=z, Eco=echo)
            )
    header = protocol(12, 8, 4, (24, 16, 16), TE) | ({"sPat.ucRefScanMode": mode} if mode else {})
    scan = read_scan(write_twix(tmp_path / "a.dat", measurement(lines, header)))
    assert scan.mask[:, 2:7].all() and scan.mask.sum() == len(lines)
    assert_close(dense(scan), fft(TRUTH) * scan.mask[:, None, None])
    assert (scan.reference, scan.skipped) == (None, {})


@pytest.mark.parametrize(
    ("entry", "name"),
    [({"ucSequenceType": "0x4"}, "EPI"), ({"sSliceAcceleration.lMultiBandFactor": 2}, "multiband")],
)
def test_epi_and_multiband_are_refused_by_name(tmp_path, entry, name):
    content = measurement([line(np.ones((1, 8)))], protocol(4, 1, 1, (8, 2, 1), TE) | entry)
    with pytest.raises(InputError, match=name):
        read_scan(write_twix(tmp_path / "a.dat", content))


def test_a_measured_epi_is_refused_by_name():
    with pytest.raises(InputError, match="is an EPI scan"):
        read_scan(measured_data("twix-gre/epi.dat"))


def test_truncated_files(tmp_path):
    content = write_twix(tmp_path / "a.dat", gre()).read_bytes()
    for kept in (100, 10300, len(content) // 2, len(content) - 352):
        (tmp_path / "a.dat").write_bytes(content[:kept])
        with pytest.raises(InputError, match="truncated or damaged"):
            read_scan(tmp_path / "a.dat")


def test_the_product_gre_agrees_with_twixtools_but_has_one_echo():
    path = measured_data("twix-gre/gre.dat")
    scan = read_scan(path)
    twix = twixtools.read_twix(str(path), verbose=False, parse_pmu=False)[-1]
    stored = np.stack([block.data for block in twix["mdb"] if block.is_image_scan()], -1)
    twix["mdb"][0].fid.close()
    assert_close(volumes(scan)[0, ..., 0], resized(fft(stored), (160, 160)))
    # twixtools keeps the usual sign, and negates the in-plane directions instead.
    geometry = twix["geometry"][0]
    directions = -geometry.prs_to_pcs()[:, [1, 0]] * [[-1], [-1], [1]]
    assert_close(scan.geometry.affine[:3, :2], 1.25 * directions)
    assert_close(
        (scan.geometry.affine @ [80, 80, 0, 1])[:3], np.multiply(geometry.offset, [-1, -1, 1])
    )
    assert (scan.coils, scan.findings) == (2, ())
    with pytest.raises(InputError, match="one echo"):
        require_mappable(scan)


@pytest.mark.parametrize("name", [MONOPOLAR, BIPOLAR])
def test_pulseq_files_ask_for_their_options(name):
    scan = read_scan(measured_data(name))
    with pytest.raises(InputError, match="--te.*--interleaved.*--bipolar"):
        require_mappable(scan)
    with pytest.raises(InputError, match="1 echo but --te gives 3.*--interleaved"):
        read_scan(measured_data(name), ReadOptions(echo_times=TE))
    with pytest.raises(InputError, match="--te"):
        read_scan(measured_data(name), ReadOptions(interleaved=True))


def test_pulseq_files_give_matching_images():
    def read(name, bipolar):
        options = ReadOptions(echo_times=TE, interleaved=True, bipolar=bipolar)
        return read_scan(measured_data(name), options)

    pair = read(MONOPOLAR, False), read(BIPOLAR, True)
    assert not any(warned(scan, "mirror") for scan in pair)
    assert warned(read(BIPOLAR, False), "mirror") and warned(read(MONOPOLAR, True), "mirror")
    assert pair[1].overrides == {"echo_times": list(TE), "interleaved": True, "bipolar": True}
    # The images are complex: a shift of one sample would turn the phase across them.
    for first, second in zip(*map(volumes, pair), strict=True):
        assert abs(np.vdot(first, second)) > 0.95 * np.linalg.norm(first) * np.linalg.norm(second)
