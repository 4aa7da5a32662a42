"""Uncombined coils and time series."""

import numpy as np
import pytest

from admm_t2star.data.findings import messages
from admm_t2star.errors import InputError
from admm_t2star.io.images.read import read_echo_images
from tests.io.image_files import assert_same_steps
from tests.study_files import BODY, TE, X, Y, echoes, save, save_scan

CLEAN = echoes(noise=0)
# Their phases cancel in a plain sum, and their squares add up to 1.
_COILS = np.array(
    [np.exp(1j * n * np.pi / 2 + (X * 1j**n).real + (Y * 1j**n).imag) for n in range(4)]
)
COILS = _COILS / np.linalg.norm(_COILS, axis=0)
BY_COIL = np.array([echoes(gain=coil, noise=1, seed=n) for n, coil in enumerate(COILS)])


def assert_combined(images, count=4):
    np.testing.assert_allclose(images.magnitude[:, BODY], abs(CLEAN)[:, BODY], atol=6)
    assert_same_steps(images.phase, np.angle(CLEAN), BODY)
    assert images.combined == count


@pytest.mark.parametrize(
    ("magnitude", "phase", "marks"),
    [
        ("gre_cH{c}_e{{}}", "gre_cH{c}_e{{}}_ph", {}),
        ("gre_e{{}}_c{c}", "gre_e{{}}_c{c}_ph", {}),
        (
            "sub-1_coil-0{c}_echo-{{}}_part-mag_MEGRE",
            "sub-1_coil-0{c}_echo-{{}}_part-phase_MEGRE",
            {},
        ),
        ("gre_Loop{c}_e{{}}", "gre_Loop{c}_e{{}}_ph", {"CoilString": "Loop{c}"}),
        ("1{c}_gre_cH{c}_e{{}}", "2{c}_gre_cH{c}_e{{}}_ph", {"SeriesNumber": 0}),
    ],
)
def test_a_file_for_each_coil(tmp_path, magnitude, phase, marks):
    for c, train in enumerate(BY_COIL, 1):
        for n, (pattern, values) in enumerate(
            [(magnitude, abs(train)), (phase, np.angle(train) * 4096 / np.pi)], 1
        ):
            own = {k: v.format(c=c) if v else 10 * n + c for k, v in marks.items()}
            save_scan(tmp_path, pattern.format(c=c), values, **own)
    images = read_echo_images([tmp_path], None)
    assert_combined(images)
    assert len(images.sources) == 32 and not messages(images.findings)


def test_coils_that_only_their_sidecars_tell_apart(tmp_path):
    for c, train in enumerate(BY_COIL):
        for number, end, values in ((4, "", abs(train)), (5, "_ph", np.angle(train))):
            save_scan(tmp_path, f"img{c}{{}}{end}", values, CoilString=f"H{c}", SeriesNumber=number)
    assert_combined(read_echo_images([tmp_path], None))


def test_coils_are_preferred_to_the_scanners_combination_and_must_be_complete(tmp_path):
    save_scan(tmp_path, "gre_e{}", abs(BY_COIL.sum(0)), SeriesNumber=4)
    for c, train in enumerate(BY_COIL):
        paths = save_scan(tmp_path, f"gre_cH{c}_e{{}}", abs(train), SeriesNumber=4)
        save_scan(tmp_path, f"gre_cH{c}_e{{}}_ph", np.angle(train), SeriesNumber=5)
    assert_combined(read_echo_images([tmp_path], None))
    paths[2].unlink()
    with pytest.raises(InputError, match="only one has the coil H3"):
        read_echo_images([tmp_path], None)


@pytest.mark.parametrize("layout", ["fourth axis", "fifth axis", "echoes in each coil's file"])
def test_coils_on_an_axis_of_which_one_is_dead(tmp_path, layout):
    coils = np.array([0 * BY_COIL[0], *BY_COIL])
    for end, values in (("", abs(coils)), ("_ph", np.angle(coils))):
        if layout == "fourth axis":
            save_scan(tmp_path, f"gre_e{{}}{end}", np.moveaxis(values, 0, -1))
        elif layout == "fifth axis":
            save(tmp_path / f"gre{end}", values.transpose(2, 3, 4, 1, 0))
        else:
            for c, train in enumerate(values):
                save(tmp_path / f"gre_coil{c}{end}", np.moveaxis(train, 0, -1))
    assert_combined(read_echo_images([tmp_path], TE), 5)


@pytest.mark.parametrize("count", [2, 30])
def test_a_time_series_is_averaged_though_its_phase_drifts(tmp_path, count):
    series = np.stack([echoes(noise=1, seed=n) * np.exp(1j * n) for n in range(count)], -1)
    save_scan(tmp_path, "bold_e{}_real", series.real)
    save_scan(tmp_path, "bold_e{}_imaginary", series.imag)
    images = read_echo_images([tmp_path], None)
    assert_combined(images, count)
    assert messages(images.findings) == () and "time series" in messages(images.findings, "note")[0]


@pytest.mark.parametrize("noise_at", [(9, 10, 11), (0,), ()])
def test_noise_volumes_are_left_out_of_a_time_series(tmp_path, noise_at):
    gains = [n not in noise_at for n in range(12)]
    series = np.stack([echoes(gain=gain, noise=1, seed=n) for n, gain in enumerate(gains)], -1)
    save_scan(tmp_path, "bold_e{}", abs(series))
    save_scan(tmp_path, "bold_e{}_ph", np.angle(series))
    images = read_echo_images([tmp_path], None)
    assert_combined(images, sum(gains))
    codes = ["noise-volumes-left-out"] * bool(noise_at) + ["time-series-averaged"]
    assert [each.code for each in images.findings] == codes


def test_a_phase_with_fewer_volumes_gives_no_field_map(tmp_path):
    save_scan(tmp_path, "gre_e{}", abs(np.moveaxis(BY_COIL, 0, -1)))
    save_scan(tmp_path, "gre_e{}_ph", np.angle(BY_COIL[0]))
    images = read_echo_images([tmp_path], None)
    assert (
        images.phase is None
        and images.combined == 4
        and "no field map" in messages(images.findings)[0]
    )
