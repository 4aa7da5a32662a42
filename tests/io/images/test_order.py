"""Which files are echoes, and in what order."""

import numpy as np
import pytest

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
        assert images.warnings[0].endswith(f"left out: {name}.nii")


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
        assert images.warnings == ()


def test_names_without_numbers_do_not_reverse_a_decay(tmp_path):
    for name, echo in zip(("short", "medium", "long"), MAGNITUDE, strict=True):
        save(tmp_path / f"{name}.nii", echo)
    images = read_echo_images([tmp_path], TE)
    assert_read(images, phase=None)
    assert images.warnings[0].endswith("short.nii, medium.nii, long.nii")
