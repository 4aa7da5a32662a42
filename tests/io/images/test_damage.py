"""Truncated or altered files end in a one-line error or in maps."""

import gzip
import io

import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from admm_t2star.errors import InputError
from admm_t2star.io.formats.nifti import read_volumes
from admm_t2star.io.text.echo_times import parse_echo_times
from tests.io.image_files import MAGNITUDE, PHASE, TE, save, save_series

SEEDED = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
JSON_VALUES = st.sampled_from(["null", "true", "0", "-1", "1e999", '"x"', "[]", "[[1], {}]", "{}"])


@st.composite
def altered(draw, content):
    """Headers come first, so that is where most bytes are changed."""
    if draw(st.integers(0, 3)) == 0:
        return content[: draw(st.integers(0, len(content) - 1))]
    changed = bytearray(content)
    places = st.integers(0, min(len(content), 360) - 1) | st.integers(0, len(content) - 1)
    values = st.integers(0, 255) | st.sampled_from(b"\x00\x7f\xff09,;.-e \n")
    for place, value in draw(st.lists(st.tuples(places, values), min_size=1, max_size=6)):
        changed[place] = value
    return bytes(changed)


@pytest.mark.parametrize("name", ["gre_e1.nii", "gre_e2_ph.nii", "gre_e3.nii.gz", "gre_e1.json"])
@settings(SEEDED, max_examples=15)
@given(data=st.data())
@pytest.mark.slow
def test_images_and_sidecars(tmp_path_factory, command, name, data):
    folder = tmp_path_factory.mktemp("damaged")
    sidecar = {"SeriesNumber": 4, "AcquisitionTime": "09:10:11", "Units": "arbitrary"}
    save_series(folder, "gre_e{}", MAGNITUDE[..., :1], "M", **sidecar)
    save_series(folder, "gre_e{}_ph", PHASE[..., :1], "P", **sidecar)
    path = folder / name
    if name.endswith(".gz"):
        path.write_bytes(gzip.compress(path.with_suffix("").read_bytes(), mtime=0))
        path.with_suffix("").unlink()
    content = path.read_bytes()
    if name.endswith(".json") and data.draw(st.booleans()):
        key = data.draw(st.sampled_from([*sidecar, "EchoTime", "EchoNumber", "ImageType"]))
        path.write_bytes(content[:-1] + f', "{key}": {data.draw(JSON_VALUES)}}}'.encode())
    else:
        path.write_bytes(data.draw(altered(content)))
    status, _, errors = command("fit", folder, "-o", folder / "out")
    if status:
        assert status == 2 and errors.count("\n") == 1 and "gre_e" in errors, errors
    else:
        assert np.isfinite(nibabel.load(next(folder.glob("out/*_R2starmap.nii.gz"))).dataobj).all()


@pytest.mark.parametrize("kept", [0.5, 0.8, 0.99])
def test_a_copy_that_was_cut_short_and_padded_with_zeros(tmp_path, kept):
    path = save(tmp_path / "a.nii.gz", np.random.default_rng(0).random((64, 64, 8)))
    whole = path.read_bytes()
    path.write_bytes(whole[: int(kept * len(whole))].ljust(len(whole), b"\0"))
    with pytest.raises(InputError, match="damaged"):
        list(read_volumes(path))


def sepia_header():
    scipy.io.savemat(stream := io.BytesIO(), {"B0": 3.0, "TE": TE})
    return b"MATLAB 5.0".ljust(116) + stream.getvalue()[116:]  # less the date


@pytest.mark.parametrize(
    "content",
    [
        b"echo,TE (ms),unit\n1,4,ms\n2,9,ms\n3,15,ms\n",
        b"TE (ms)\n4\n9\n15\n",
        b"B0 = 3\nTE = 4, 9, 15 ms\n",
        b'{"EchoTime": [0.004, 0.009, 0.015]}',
        b'[{"echo": 1, "TE_ms": 4}, {"echo": 2, "TE_ms": 9}]',
        pytest.param(sepia_header(), id="sepia"),
    ],
)
@settings(SEEDED, max_examples=50)
@given(data=st.data())
def test_files_of_echo_times(tmp_path, content, data):
    (tmp_path / "times").write_bytes(data.draw(altered(content)))
    try:
        assert 1e-4 <= max(parse_echo_times(str(tmp_path / "times"))) <= 0.5
    except InputError as error:
        assert "times" in str(error)
