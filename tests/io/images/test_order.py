"""Which files are echoes, and in what order."""

import numpy as np
import pytest

from admm_t2star.data.findings import messages
from admm_t2star.io.images.read import read_echo_images
from tests.io.image_files import MAGNITUDE, TE, assert_read, save, save_series


@pytest.mark.parametrize(
    ("pattern", "name", "sidecar"),
    [
        ("sub-1_echo-{}_MEGRE", "sub-1_MEGRE", {"EchoTime": 0.0093}),
        ("sub-e1_echo-{}_MEGRE", "sub-e1_MEGRE", {"EchoTime": TE[0], "EchoNumber": 1}),
        ("sub-1_echo-{}_MEGRE", "sub-1_rec-rms_MEGRE", {"EchoTime": 0.0093}),
        ("gre_e{}", "gre", {"EchoTime": 0.002}),
        ("gre_e{}", "gre", {}),
        ("gre_e{}", "all", {"EchoTime": 0.0093, "SeriesNumber": 4}),
        ("gre_e{}", "gre_e4", {"EchoTime": 0.02, "SeriesNumber": 4, "ImageType": ["M", "MEAN"]}),
    ],
)
def test_a_combined_image_is_no_echo(tmp_path, pattern, name, sidecar):
    save_series(tmp_path, pattern, MAGNITUDE, SeriesNumber=4)
    save(tmp_path / f"{name}.nii", np.sqrt(np.mean(MAGNITUDE**2, 0)), **sidecar)
    for paths in ([tmp_path], sorted(tmp_path.glob("*.nii"))):
        images = read_echo_images(paths, None)
        assert_read(images, phase=None)
        assert messages(images.findings)[0].endswith(f"left out: {name}.nii")


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("stored", [np.asarray, np.round])
def test_an_unmarked_combination_is_known_by_its_values(tmp_path, power, stored):
    save_series(tmp_path, "gre_e{}", stored(MAGNITUDE))
    combined = np.mean(MAGNITUDE**power, 0) ** (1 / power)
    save(tmp_path / "gre_e4.nii", stored(combined), EchoTime=0.0093)
    images = read_echo_images([tmp_path], None)
    np.testing.assert_allclose(images.magnitude, stored(MAGNITUDE), rtol=1e-5)
    assert tuple(images.echo_times) == TE and messages(images.findings)[0].endswith(": gre_e4.nii")


@pytest.mark.parametrize("spread", [0, 30])
def test_a_middle_echo_without_noise_is_no_combination(tmp_path, spread):
    rates = 20 + spread * np.linspace(0, 1, MAGNITUDE.shape[1])[:, None, None]
    save_series(
        tmp_path, "gre_e{}", MAGNITUDE[0] * np.exp(-np.multiply.outer([0, 0.005, 0.01], rates))
    )
    assert len(read_echo_images([tmp_path], None).echo_times) == 3


def test_a_gap_among_bids_echoes_is_named(tmp_path):
    save_series(tmp_path, "sub-1_echo-{}_MEGRE", MAGNITUDE, numbers=(1, 2, 4))
    assert "echo 3 is missing" in messages(read_echo_images([tmp_path], None).findings)[0]


def test_a_time_series_for_each_te(tmp_path):
    for name, echo in zip(("TE4", "TE9", "TE15"), MAGNITUDE, strict=True):
        save(tmp_path / f"bold_{name}.nii", np.stack([echo] * 5, -1))
    assert_read(read_echo_images([tmp_path], TE), phase=None)


@pytest.mark.parametrize(
    "names",
    [
        ("mag_orig", "mag_TE2_orig", "mag_TE3_orig"),
        ("gre_TE4.5ms", "gre_TE4.92ms", "gre_TE15ms"),
        ("swi_te-4p5", "swi_te-9", "swi_te-15"),
        ("greMag", "greEcho2Mag", "greEcho10Mag"),
    ],
)
def test_a_number_after_te_gives_the_order(tmp_path, names):
    paths = [save(tmp_path / f"{n}.nii", echo) for n, echo in zip(names, MAGNITUDE, strict=True)]
    for given in ([tmp_path], sorted(paths)):
        images = read_echo_images(given, TE)
        assert_read(images, phase=None)
        assert messages(images.findings) == ()


def test_names_without_numbers_do_not_reverse_a_decay(tmp_path):
    for name, echo in zip(("short", "medium", "long"), MAGNITUDE, strict=True):
        save(tmp_path / f"{name}.nii", echo)
    images = read_echo_images([tmp_path], TE)
    assert_read(images, phase=None)
    assert messages(images.findings)[0].endswith("short.nii, medium.nii, long.nii")
