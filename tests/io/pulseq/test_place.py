import numpy as np
import pypulseq as pp
import pytest
from scipy.ndimage import gaussian_filter

from admm_t2star import reconstruct
from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import scans, sequences
from tests.io.ismrmrd_files import acquisition, write_lines
from tests.io.scans import assert_close, dense, volumes, warned
from tests.io.sequences import FOV, as_played, cartesian, excite, save_played, signal, written
from tests.io.twix_files import line, measurement, protocol, write_twix
from tests.support import measured_data

LINES = range(-4, 4)
SPOKES = [(np.cos(angle), np.sin(angle), 0) for angle in np.arange(5) * np.pi / 5]


@pytest.fixture
def read(tmp_path):
    """Plays a sequence on a few points, and reads the samples with it or with `another`."""

    def play_and_read(sequence, another=None, change=lambda data: data, **options):
        path = written(sequence, tmp_path / "a.seq")
        (tmp_path / "a.h5").unlink(missing_ok=True)
        save_played(tmp_path / "a.h5", change(signal(as_played(path)[1])))
        if another is not None:
            written(another, path)
        return read_scan(tmp_path / "a.h5", ReadOptions(seq=path, **options))

    return play_and_read


def on_grid(*steps):
    """The signal `(1, *shape)` at these steps along x, y and z."""
    grid = np.stack(np.meshgrid(*steps, indexing="ij"), -1) / FOV
    return signal(grid.reshape(1, -1, 3)).reshape(1, *grid.shape[:3])


@pytest.mark.parametrize(
    ("firsts", "steps"), [((-6, -6), (1, 1)), ((-6, 5), (1, -1)), ((5.5, -5.5), (-1, 1))]
)
def test_lines_in_any_order_and_direction(read, firsts, steps):
    scan = read(cartesian([0, 3, -1, -4, 2, 1, -3], firsts, steps))
    expected = on_grid(np.arange(12) + min(firsts), LINES, 0) * (np.arange(8) != 2)[:, None]
    for echo in scans.plane(scan):
        assert_close(echo, expected, 1e-3)
    assert np.diff(scan.echo_times) == pytest.approx(1.8e-3, abs=6e-5)
    assert (scan.geometry.voxel_size, scan.findings) == (pytest.approx((200 / 12, 25, 5)), ())


def test_echoes_half_a_sample_apart_are_brought_onto_one_grid(read):
    scan = read(cartesian(LINES, (-12, 11.75), (0.5, -0.5), samples=48))
    first, second = scans.plane(scan)
    assert_close(second, first, 0.02)


def test_a_volume_read_along_z_with_oversampling(read):
    lines = [(x, y) for x in range(-2, 2) for y in np.arange(-3, 3) / 1.5]
    scan = read(cartesian(lines, (-3, -3), (0.5, 0.5), (2, 0, 1), fov=[FOV] * 3))
    kspace = on_grid(range(-2, 2), np.arange(-3, 3) / 1.5, np.arange(-6, 6) / 2)
    expected = scans.resized(scans.ifft(kspace, (1, 2, 3)), (4, 4, 6))
    assert_close(volumes(scan)[0], expected.transpose(0, 3, 1, 2), 1e-3)
    steps = [[0, -50, 0], [0, 0, -50], [200 / 6, 0, 0]]
    np.testing.assert_allclose(scan.geometry.affine[:3, :3], steps, atol=1e-2)


def test_every_other_line_is_undersampling_if_the_field_of_view_says_so(read):
    assert read(cartesian(LINES[::2])).mask[0, 0].tolist() == [True, False] * 4
    assert read(cartesian(LINES[::2], fov=None)).geometry.voxel_size[:2] == pytest.approx(
        (200 / 12, 25), rel=1e-4
    )


@pytest.mark.parametrize(
    ("lines", "acquired"),
    [
        (range(-1, 4), [0, 0, 0, 1, 1, 1, 1, 1]),
        (range(-4, 2), [1, 1, 1, 1, 1, 1, 0, 0]),
        (np.arange(7) - 7 / 2, [1] * 7),
    ],
)
def test_the_matrix_of_partial_fourier_and_of_an_odd_count(read, lines, acquired):
    assert read(cartesian(lines)).mask[0, 0].tolist() == acquired


def test_slices_are_sorted_and_placed_by_their_frequency(read):
    depths = (0.004, -0.008, -0.002)
    sequence = cartesian(np.repeat(LINES, 3), pulses=lambda s, n: excite(s, [depths[n % 3]]))
    scan = read(
        sequence, change=lambda data: data * np.resize([3, 3, 1, 1, 2, 2], 48)[:, None, None]
    )
    assert_close(dense(scan)[0, 0, :, 6, 4], np.array([4, 8, 12]), 1e-3)
    np.testing.assert_allclose(scan.geometry.affine[2, 2:], [6, -8], atol=1e-3)


def test_one_echo_time_in_each_tr(read):
    def pulses(sequence, number):
        excite(sequence)
        sequence.add_block(pp.make_delay([5e-3, 1e-3][number % 2]))

    scan = read(cartesian(np.repeat(LINES, 2), [-6], [1], pulses=pulses))
    assert scan.mask.all() and np.diff(scan.echo_times) == pytest.approx(4e-3)


def test_labels_tell_references_navigators_and_repetitions(read):
    lines = [0, -2, -1, 0, 1, *LINES, *LINES]
    scan = read(
        cartesian(lines, labels=lambda n: {"NAV": n == 0, "REF": 0 < n < 5, "REP": int(n >= 13)}),
        change=lambda data: data * np.repeat([9, 5, 1, 2], [2, 8, 16, 16])[:, None, None],
        repetition=1,
    )
    assert_close(scans.plane(scan)[0], 2 * on_grid(range(-6, 6), LINES, 0), 1e-3)
    assert scan.reference.mask[0, 0].sum() == 4
    assert scan.skipped == {"navigator": 2, "other repetitions": 16, "reference scan": 8}


def test_an_unlabelled_navigator_is_no_echo(read):
    trains = [[((-6, y, 0), (1, 0, 0)) for y in (line, line, 0)] for line in LINES]
    scan = read(sequences.straight(trains))
    assert (scan.echoes, scan.skipped) == (2, {"navigator": 8})


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("make", [lambda: sequences.radial(SPOKES), sequences.spiral])
def test_spokes_and_spirals(read, make, pieces):
    def split(data):
        return data.reshape(-1, 1, data.shape[-1] // pieces)

    if pieces > 1 and make is not sequences.spiral:
        with pytest.raises(InputError, match="10 readouts of 24 samples, and the file holds 30"):
            read(make(), change=split)
        return
    scan = read(make(), change=split)
    assert (scan.matrix, scan.echoes, scan.findings) == ((12, 12), 2, ())
    positions = np.pad(scan.trajectory * 12 / FOV, [(0, 0), (0, 0), (0, 1)])
    assert_close(dense(scan)[:, :, 0], signal(positions), 1e-3)


def test_a_stack_of_stars(read):
    scan = read(sequences.radial(SPOKES, range(-2, 2), fov=[FOV] * 3))
    plane = np.pad(scan.trajectory[0] * 12, [(0, 0), (0, 1)])
    stack = signal(np.array([plane + (0, 0, kz) for kz in range(-2, 2)]) / FOV)
    assert_close(dense(scan)[0, 0], scans.ifft(stack[:, 0], (0,)), 1e-3)


def spin_echo(sequence, _):
    excite(sequence, (), 90)
    excite(sequence, (), 180, "undefined")


def train(lines):
    return [((-5.5 * (-1) ** n, y, 0), ((-1) ** n, 0, 0)) for n, y in enumerate(lines)]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sequences.straight([train(range(-6, 6))]), "EPI"),
        (lambda: sequences.straight([train([y, y + 3]) for y in range(-3, 0)]), "EPI"),
        (lambda: sequences.radial([(1, 0, 0), (0, 0.6, 0.8)]), "3D non-Cartesian"),
        (lambda: cartesian([0, 1], pulses=spin_echo), "spin-echo"),
        (lambda: cartesian([0, 1], pulses=lambda s, _: excite(s, (-0.01, 0.01))), "multiband"),
        (lambda: cartesian([0, 1], steps=(0, 0)), "spectroscopy"),
    ],
)
def test_other_sequences_are_refused_by_name(read, make, name):
    with pytest.raises(InputError, match=name):
        read(make())


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: cartesian(range(-6, 5)), "22 readouts of 12 samples, and the file holds 24"),
        (lambda: cartesian(np.roll(range(-6, 6), 6)), "strongest signal"),
        (lambda: cartesian(range(-6, 6), (-6, 6), (1, -1)), "other direction"),
    ],
)
def test_a_sequence_of_other_data_is_refused(read, make, reason):
    with pytest.raises(InputError, match=f"a.seq does not belong to a.h5: .*{reason}"):
        read(cartesian(range(-6, 6)), make())


def test_labels_must_be_the_counters_of_the_file(tmp_path):
    path = written(
        cartesian([0, 1, -1], labels=lambda n: {"LIN": [1, 2, 0][n]}), tmp_path / "a.seq"
    )
    rows = enumerate(signal(as_played(path)[1]))
    lines = [acquisition(row, echo=n % 2, line=[1, 0, 2][n // 2]) for n, row in rows]
    with pytest.raises(InputError, match="not the file's line counters"):
        read_scan(write_lines(tmp_path / "a.h5", lines, (0.1,), (12, 3, 1)), ReadOptions(seq=path))


def test_options_that_the_sequence_settles(read):
    assert read(cartesian([-1, 0]), echo_times=[0.01, 0.02]).echo_times.tolist() == [0.01, 0.02]
    with pytest.raises(InputError, match="--bipolar does not apply"):
        read(cartesian([-1, 0]), bipolar=True)


def test_twix_with_the_scanners_own_noise_lines(tmp_path):
    path = written(cartesian(LINES), tmp_path / "a.seq")
    lines = [line(scans.noise((1, 64)), "NOISEADJSCAN")]
    lines += [line(row) for row in signal(as_played(path)[1], sign=1)]
    header = protocol(64, 64, 1, (300, 300, 3), [0.1]) | {"tSequenceFileName": '"pulseq"'}
    scan = read_scan(
        write_twix(tmp_path / "a.dat", measurement(lines, header)), ReadOptions(seq=path)
    )
    expected = on_grid(np.r_[6, -5:6], np.r_[4, -3:4], 0)  # the far edge is the near one's mirror
    assert_close(scans.plane(scan)[0], expected, 1e-3)
    assert scan.noise.shape == (1, 64) and len(scan.findings) == 1


MONOPOLAR, BIPOLAR = "pulseq-gre/02_GRE_3echoes", "pulseq-gre/03_GRE_3echoes_bipolar"


def measured(name, sequence=None):
    options = ReadOptions(seq=sequence or measured_data(f"{name}.seq"))
    return read_scan(measured_data(f"{name}.dat"), options)


@pytest.mark.filterwarnings("ignore:the orientation assumes")
@pytest.mark.filterwarnings("ignore:the signal does not decay")  # a phantom of water
def test_the_measured_scans_need_no_other_option():
    first, second = (
        reconstruct(measured_data(f"{name}.dat"), seq=measured_data(f"{name}.seq"))
        for name in (MONOPOLAR, BIPOLAR)
    )
    np.testing.assert_allclose([first.echo_times, second.echo_times], [scans.TE] * 2, atol=1e-6)
    smooth = gaussian_filter(first.s0 + second.s0, 3)  # choosing by noise would bias R2*
    inside = smooth > 0.7 * smooth.max()
    assert np.median(first.r2star[inside]) == pytest.approx(np.median(second.r2star[inside]), abs=1)
    assert np.median(abs(first.field_hz - second.field_hz)[inside]) < 5


def test_measured_scans_refuse_each_others_sequence(tmp_path):
    for name, other in ((MONOPOLAR, BIPOLAR), (BIPOLAR, MONOPOLAR)):
        with pytest.raises(InputError, match="recorded the signature"):
            measured(name, measured_data(f"{other}.seq"))
        for source in (other, name):
            text = measured_data(f"{source}.seq").read_text().partition("\n[SIGNATURE]")[0]
            (tmp_path / f"{source == name}.seq").write_text(f"# edited\n{text}", newline="\r\n")
        with pytest.raises(InputError, match="other direction"):
            measured(name, tmp_path / "False.seq")
        assert warned(measured(name, tmp_path / "True.seq"), "if it was edited")


@pytest.mark.parametrize("count", [2, 3])
def test_a_sequence_played_several_times_gives_repetitions(read, count):
    def again(data):
        return np.concatenate([(n + 1) * data for n in range(count)])

    expected = on_grid(range(-6, 6), LINES, 0)
    first = read(cartesian(LINES), change=again)
    assert_close(scans.plane(first)[0], expected, 1e-3)
    assert warned(first, f"holds {count} repetitions")
    last = read(cartesian(LINES), change=again, repetition=count - 1)
    assert_close(scans.plane(last)[0], count * expected, 1e-3)


def test_blocks_that_are_played_once_are_not_expected_again(read):
    sequence = cartesian([0, *LINES], labels=lambda n: {"NAV": n == 0, "ONCE": int(n == 0)})
    scan = read(sequence, change=lambda data: np.concatenate([data, 2 * data[2:]]), repetition=1)
    assert_close(scans.plane(scan)[0], 2 * on_grid(range(-6, 6), LINES, 0), 1e-3)


@pytest.mark.parametrize("half", [12, 18])
def test_the_scan_of_a_longer_sequence_is_not_taken_for_several_plays(read, half):
    with pytest.raises(InputError, match="does not belong"):
        read(cartesian(range(-half, half)), cartesian(range(-6, 6)))


def test_required_extensions_must_be_known(read):
    sequence = cartesian([-1, 0])
    sequence.set_definition("RequiredExtensions", "ROTATIONS")
    assert read(sequence).echoes == 2
    sequence.set_definition("RequiredExtensions", "ROTATIONS WARP")
    with pytest.raises(InputError, match="requires the Pulseq extension WARP,"):
        read(sequence)


def test_a_binary_sequence_is_named_as_such(read, tmp_path):
    read(cartesian([-1, 0]))
    (tmp_path / "a.bseq").write_bytes(b"\x01pulseq\x02" + np.array([1, 5, 1], "<i8").tobytes())
    with pytest.raises(InputError, match="a.bseq is a binary Pulseq file.*as text"):
        read_scan(tmp_path / "a.h5", ReadOptions(seq=tmp_path / "a.bseq"))
