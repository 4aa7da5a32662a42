"""The written file, as pypulseq reads it back."""

from functools import cached_property

import numpy as np
import pypulseq as pp
import pytest

from admm_t2star import InputError, design

GAMMA = 42.576e6
SMALL = {"size": (16, 20, 15), "voxel_size": (2, 1.5, 3), "rate": 0.4, "dummies": 3}
PROTOCOLS = {
    "monopolar": {"echo_times": (0.004, 0.009003, 0.015), "repetition_time": 0.025},
    "bipolar": {
        "echo_times": (0.004, 0.008, 0.012, 0.0165),
        "readout": "bipolar",
        "density": "uniform",
        "pulseq_version": "1.4",
    },
    "ge": {"echo_times": (0.004, 0.009002, 0.015), "repetition_time": 0.025, "interpreter": "ge"},
    "own rasters": {
        "echo_times": (0.004, 0.0091),
        "gradient_raster": 6.4e-6,
        "rf_raster": 0.8e-6,
        "adc_raster": 0.2e-6,
    },
    # Every gap is as short as it can be, and the blips are as large as the readout's moves.
    "at the limits": {
        "echo_times": (0.001, 0.0011, 0.0012),
        "size": (15, 20, 15),
        "voxel_size": (1, 0.3, 0.3),
        "density": "uniform",
        "excitation": "non-selective",
        "oversampling": 1,
        "bandwidth": 700,
        "flip_angle": 40,
        "max_gradient": 20,
        "max_slew": 60,
    },
}


class Played:
    def __init__(self, folder, options):
        self.folder, self.design = folder, design(output=folder, **options)
        self.scan = self.design.prescription
        usual = (4e-6, 2e-6, 2e-6) if options.get("interpreter") == "ge" else (1e-5, 1e-6, 1e-7)
        names = ("gradient_raster", "rf_raster", "adc_raster")
        self.rasters = gradient, rf, adc = list(map(options.get, names, usual))
        system = pp.Opts(
            rf_dead_time=100e-6,
            rf_ringdown_time=60e-6,
            adc_dead_time=40e-6,
            grad_raster_time=gradient,
            block_duration_raster=gradient,
            rf_raster_time=rf,
            adc_raster_time=adc,
        )
        self.sequence = pp.Sequence(system)
        self.sequence.read(str(folder / "sequence.seq"))
        k, _, pulses, _, times = self.sequence.calculate_kspace()
        self.pulses = np.array(pulses)
        points = self.scan.size[0] * self.scan.oversampling
        self.is_noise = times[::points] < self.pulses[0]
        shape = (-1, len(self.scan.echo_times), points)
        self.times = times[times > self.pulses[0]].reshape(shape)
        fov = 1e-3 * np.multiply(self.scan.size, self.scan.voxel_size)
        self.steps = (k[:, times > self.pulses[0]] * fov[:, None]).reshape(3, *shape)

    @cached_property
    def positions(self):
        """(TR, echo, 2), from the gradients alone."""
        centre = np.array(self.scan.size[1:]) // 2
        return np.moveaxis(self.steps[1:, ..., 0], 0, -1).round().astype(int) + centre

    def gradients(self):
        waves = self.sequence.waveforms()
        corners = np.unique(np.concatenate([wave[0] for wave in waves]).round(8))
        return corners, np.array([np.interp(corners, *wave, left=0, right=0) for wave in waves])


@pytest.fixture(scope="module", params=PROTOCOLS)
def played(request, tmp_path_factory, shortest):
    options = SMALL | PROTOCOLS[request.param]
    if request.param == "at the limits":
        options |= shortest(**options)
    return Played(tmp_path_factory.mktemp("design"), options)


def test_timing_check_passes(played):
    assert played.sequence.check_timing() == (True, [])
    kinds = ("Gradient", "Radiofrequency", "Adc")
    stated = [played.sequence.definitions[f"{kind}RasterTime"] for kind in kinds]
    assert stated == pytest.approx(played.rasters)
    assert played.sequence.duration()[0] == pytest.approx(played.design.duration)


def test_all_axes_together_stay_within_the_limits(played):
    times, gradients = played.gradients()
    strongest = np.linalg.norm(gradients, axis=0).max() / GAMMA * 1e3
    steepest = np.linalg.norm(np.diff(gradients) / np.diff(times), axis=0).max() / GAMMA
    assert strongest <= played.scan.max_gradient and steepest <= played.scan.max_slew
    if played.scan.max_slew == PROTOCOLS["at the limits"]["max_slew"]:
        assert strongest > 0.95 * played.scan.max_gradient
        assert steepest > 0.95 * played.scan.max_slew


def test_echo_and_repetition_times_are_those_asked_for(played):
    centre = np.abs(played.steps[0]).argmin(-1)[..., None]
    since_pulse = np.take_along_axis(played.times, centre, -1)[..., 0] - played.pulses[3:, None]
    step = next(n for n in range(1, 9) if round(n / played.rasters[1] / 1e6, 6).is_integer())
    assert np.abs(since_pulse - played.scan.echo_times).max() < 0.6e-6 * step
    asked = played.scan.repetition_time or played.design.repetition_time
    assert np.abs(np.diff(played.pulses) - asked).max() < 1e-9


def test_readouts_lie_on_the_oversampled_grid_in_the_right_direction(played):
    points = played.steps.shape[-1]
    grid = (np.arange(points) - points // 2) / played.scan.oversampling
    for echo in range(len(played.scan.echo_times)):
        backwards = played.scan.readout == "bipolar" and echo % 2
        assert np.abs(played.steps[0, :, echo] - (grid[::-1] if backwards else grid)).max() < 2e-3
    assert np.abs(played.steps[1:] - played.steps[1:, ..., :1].round()).max() < 2e-3


def test_each_sample_of_the_mask_is_played_once_in_the_order_of_the_table(played):
    mask = np.load(played.folder / "mask.npy")
    counts = np.zeros(mask.shape, int)
    np.add.at(counts, (np.arange(len(mask)), *np.moveaxis(played.positions, -1, 0)), 1)
    assert np.array_equal(counts, mask) and mask.mean() == pytest.approx(0.4)
    table = np.genfromtxt(played.folder / "order.csv", int, delimiter=",", names=True)
    assert len(table) == mask.sum()
    listed = np.stack([table["line"], table["partition"]], 1)
    assert np.array_equal(played.positions[table["tr"], table["echo"]], listed)


def test_every_tr_has_the_same_net_moment_which_spoils(played):
    areas = [g.antiderivative()(played.pulses) for g in played.sequence.get_gradients()]
    cycles = np.diff(areas) * 1e-3 * np.array(played.scan.voxel_size)[:, None]
    assert np.ptp(cycles, axis=1).max() < 1e-4
    assert abs(cycles[0, 0]) > 1.4 and abs(cycles[1, 0]) < 1e-4


def test_labels_name_what_the_gradients_play(played):
    labels = played.sequence.evaluate_labels(evolution="adc")
    assert played.is_noise.sum() >= 16 and np.array_equal(labels["NOISE"], played.is_noise)
    shape = played.positions.shape[:2]
    labels = {name: values[~played.is_noise].reshape(shape) for name, values in labels.items()}
    assert np.array_equal(np.stack([labels["LIN"], labels["PAR"]], -1), played.positions)
    assert (labels["ECO"] == np.arange(shape[1])).all()
    assert np.array_equal(labels["REV"], played.steps[0, ..., 0] > 0)


def test_rf_spoiling_runs_through_the_dummies_and_the_receiver_follows(played):
    phases = played.sequence.rf_times()[1][1]
    assert len(phases) == 3 + len(played.positions) and played.times.min() > played.pulses[3]
    assert np.abs(np.exp(1j * np.diff(phases, 2)) - np.exp(1j * np.radians(117))).max() < 1e-4
    receiver = played.sequence.adc_times()[1][~played.is_noise, 1].reshape(len(phases) - 3, -1)
    assert np.abs(receiver - phases[3:, None]).max() < 1e-4


def test_pulse_tips_the_slab_by_the_flip_angle(played):
    """By the small-tip approximation, in which the profile is the pulse's spectrum."""
    *gradients, (times, pulse) = played.sequence.waveforms(True, [0, played.pulses[0]])
    slab = np.interp(played.pulses[0], *gradients[2]) if gradients[2].size else 0
    heights = np.array([0, 0.25, 0.7]) * 1e-3 * played.scan.size[2] * played.scan.voxel_size[2]
    turns = np.exp(2j * np.pi * slab * heights[:, None] * times.real)
    tips = 360 * np.abs(np.trapezoid(pulse * turns, times.real)) / played.scan.flip_angle
    assert tips == pytest.approx([1, 1, float(played.scan.excitation != "slab")], abs=0.02)


def test_for_ge_every_tr_of_one_trid_has_the_same_events(played):
    segments = []
    for number in played.sequence.block_events:
        block = played.sequence.get_block(number)
        labels = {label.label: label.value for label in (block.label or {}).values()}
        if "TRID" in labels:
            segments.append([labels["TRID"]])
        if segments:
            lobes = [g and (g.rise_time, g.flat_time) for g in (block.gx, block.gy, block.gz)]
            segments[-1].append((block.block_duration, not block.rf, not block.adc, *lobes))
    expected = played.is_noise.sum() + len(played.pulses)
    assert len(segments) == (expected if played.scan.interpreter == "ge" else 0)
    assert len(set(map(tuple, segments))) == len({segment[0] for segment in segments})


def test_rasters_that_never_meet_are_refused():
    with pytest.raises(InputError, match="multiple of --rf-raster"):
        design(**SMALL, echo_times=(0.004, 0.01), gradient_raster=9.7e-6, rf_raster=1.3e-6)
