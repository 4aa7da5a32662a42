"""Where the imaging frequency comes from."""

import numpy as np
import pydicom
import pytest

from admm_t2star import InputError
from admm_t2star.io.images.inputs import read_inputs
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from admm_t2star.io.text.field_strength import parse_field_strength, stated_frequency
from tests.io import dicom_files, ismrmrd_files, twix_files
from tests.study_files import echoes

KSPACE, TIMES = np.ones((2, 2, 8, 8), np.complex64), [0.002, 0.004]


@pytest.mark.parametrize("text", ["1.5T", "1,5 t", "1500mT", "1.5", " 63.866 MHz"])
def test_the_option_takes_tesla_and_megahertz(text):
    assert parse_field_strength(text) == pytest.approx(1.5, rel=1e-4)


@pytest.mark.parametrize("text", ["", "high", "0T", "-3T", "3G", "127.7"])
def test_the_option_refuses_the_rest(text):
    with pytest.raises(InputError, match="--field-strength"):
        parse_field_strength(text)


@pytest.mark.parametrize(
    ("megahertz", "tesla", "expected"),
    [(123.2, 3, 123.2), (None, "3", 127.73), (0, 3, 127.73), (63.9, 15000, 63.9)]
    + [(63.5, 3, None), ("n/a", [3], None)],
)
def test_placeholders_and_contradictions_count_as_missing(megahertz, tesla, expected):
    assert stated_frequency(megahertz, tesla) == pytest.approx(expected, abs=0.01)


def test_ismrmrd_states_it_and_the_option_replaces_it(tmp_path):
    ismrmrd_files.write_slice(path := tmp_path / "scan.h5", KSPACE, TIMES)
    assert read_scan(path).frequency == pytest.approx(127.74)
    scan = read_scan(path, ReadOptions(field_strength=1.5))
    assert scan.frequency == pytest.approx(63.87, abs=0.01)
    assert any("replaces the input's own 3 T" in warning for warning in map(str, scan.findings))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sTXSPEC.asNucleusInfo[0].lFrequency", 123200000),
        ("sProtConsistencyInfo.flNominalB0", 2.8936),
    ],
)
def test_twix_states_it(tmp_path, name, value):
    lines = [
        twix_files.line(np.ones((2, 16)), Lin=line, Eco=echo, centre=(4, 0))
        for line, echo in np.ndindex(8, 2)
    ]
    protocol = twix_files.protocol(8, 8, 1, (200, 200, 5), TIMES) | {name: value}
    path = twix_files.write_twix(tmp_path / "scan.dat", twix_files.measurement(lines, protocol))
    assert read_scan(path).frequency == pytest.approx(123.2, abs=0.01)


def test_dicom_states_it(tmp_path):
    dicom_files.write_classic(tmp_path, echoes(), 4)
    for path in list(tmp_path.iterdir()):
        file = pydicom.dcmread(path)
        file.ImagingFrequency, file.MagneticFieldStrength = 123.25, 3
        file.save_as(path)
    assert read_inputs([tmp_path], None, None, None)[0].frequency == pytest.approx(123.25)
