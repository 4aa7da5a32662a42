import numpy as np
import pytest
import scipy.io

from admm_t2star.errors import InputError
from admm_t2star.io.options import parse_matrix, parse_voxel_size
from admm_t2star.io.text.echo_times import checked_echo_times, parse_echo_times

EXPECTED = pytest.approx((0.0045, 0.009, 0.015))


@pytest.mark.parametrize(
    "text",
    [
        "4.5,9,15ms",
        "4.5 9 15 ms",
        "4.5; 9; 15 MS",
        "4,5;9;15ms",
        "4.5ms, 9ms, 0.015s",
        "[4.5, 9, 15] ms",
        "4500,9000,15000us",
        "4500,9000,15000µs",
        "4500,9000,15000μs",
        "4.5e-3,.009,0.015s",
    ],
)
def test_lists(text):
    assert parse_echo_times(text) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        "4500 9000 15000 µs\r\n",
        "Scan 12\r\nTE (ms)\r\n4.5\r\n\r\n9 # second\r\n15\r\n",
        "te_ms = 4.5, 9, 15",
        '{"EchoTime": [0.0045, 0.009, 0.015], "Units": "arbitrary"}',
        '{"te": [4.5, 9, 15], "unit": "ms"}',
        '[{"echo": 2, "TE_ms": 9}, {"echo": 1, "TE_ms": 4.5}, {"echo": 3, "TE_ms": 15}]',
        "echo,TE (ms)\n1,4.5\n2,9\n3,15\n",
        "Protocol 7;;\r\nEcho no.;Echo time [ms];TR\r\n3;15;40\r\n1;4,5;40\r\n2;9;40\r\n;;\r\n",
        'file,"TE in ms"\n"a, first","4,5"\nb,9\nc,15\n',
        "echo\tpart\tEchoTime\n1\tmag\t0.0045\n1\tphase\t0.0045\n2\tmag\t9e-3\n3\tmag\t0.015\n",
        "# echo   echo time (ms)   flip\n  1   4.5  15\n  2   9  15\n  3  15  15\n",
        "| Echo | TE |\n|---|--:|\n| 1 | 4.5 ms |\n| 2 | 9 ms |\n| 3 | 15 ms |\n",
        "echo,TE,unit\n1,4.5,ms\n2,9,ms\n3,15000,us\n",
        "echo,TE\n,ms\n1,4.5\n2,9\n3,15\n",
        "echo,1,2,3\nTE/ms,4.5,9,15\nflip,15,15,15\n",
        "subject,TE1_ms,TE2_ms,TE3_ms\n01,4.5,9,15\n",
        "B0 = 3;\nTE = [4.5, 9,\n15] ms;\nCF = 123e6;\n",
    ],
)
def test_files_however_they_were_saved(tmp_path, content, encoding):
    path = tmp_path / "échos, 1.txt"
    path.write_bytes(content.encode(encoding))
    assert parse_echo_times(str(path)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("4,9,15", "lacks a unit"),
        ("4ms,9,15us", "lacks a unit"),
        ("4,9,15s", "milliseconds given as seconds"),
        ("0.004,0.009ms", "wrong unit"),
        ("0,9ms", "positive"),
        ("4,4,9ms", "duplicate"),
        ("4,5 9,5 ms", "decimal"),
        ("missing.txt", "file that exists"),
        ("", "file that exists"),
    ],
)
def test_refused_lists(text, words):
    with pytest.raises(InputError, match=words):
        parse_echo_times(text)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("TE (ms)\n4,5\n9,5\n", "decimal commas"),
        ("te_ms\nabout 4\n9\n15\n", "one column of times"),
        ("NaN\n9\n15ms\n", "'nan'"),
        ("te_ms\n#DIV/0!\n9\n15\n", "div/0"),
        ("0.004\n0.009\n", "lacks a unit"),
        ('{"te": [4, 9]}', "lacks a unit"),
        ('{"EchoTime": [0.004,', "not valid JSON"),
        ("", "no echo times"),
        ("echo,TE\n1,4.5\n2,9\n", "lacks a unit"),
        ("echo,TE (ms)\n1,4,5\n2,9\n", "decimal points"),
        ("echo,TE (ms)\n1,4.5\n2,\n3,15\n", "without an echo time"),
        ("echo,TE (ms)\n1,4.5\n2,9\n1,5\n", "one scan"),
        ("TE (ms),TE (s)\n4,0.005\n9,0.02\n", "different echo times"),
    ],
)
def test_refused_files(tmp_path, content, words):
    (tmp_path / "te").write_text(content)
    with pytest.raises(InputError, match=words):
        parse_echo_times(str(tmp_path / "te"))


def test_array_files_such_as_the_header_of_sepia(tmp_path):
    path, times = tmp_path / "header.mat", np.array([0.0045, 0.009, 0.015])
    for content in (
        {"TE": times, "B0": 3.0, "delta_TE": 0.0045, "B0_dir": [0, 0, 1], "name": "gre"},
        {"header": {"TE": times[:, None], "CF": 123e6}},
        {"te_ms": 1e3 * times},
    ):
        scipy.io.savemat(path, content)
        assert parse_echo_times(str(path)) == EXPECTED
    np.save(tmp_path / "te.npy", times)
    assert parse_echo_times(str(tmp_path / "te.npy")) == EXPECTED
    for content, words in (({"TE": 1e3 * times}, "milliseconds"), ({"B0": 3}, "'B0'")):
        scipy.io.savemat(path, content)
        with pytest.raises(InputError, match=f"header.mat.*{words}"):
            parse_echo_times(str(path))


def test_count_mismatch_names_both_counts():
    with pytest.raises(InputError, match="6 echoes but --te gives 2 echo times"):
        checked_echo_times([0.004, 0.009], 6)


def test_sub_millisecond_and_unsorted_times_pass():
    np.testing.assert_array_equal(checked_echo_times([4e-4, 3e-5], 2), [4e-4, 3e-5])


def test_sizes():
    assert parse_voxel_size("0.5x0.5x2mm") == parse_voxel_size("0.5, 0.5, 2") == (0.5, 0.5, 2)
    assert parse_matrix("256x192") == (256, 192)
    assert parse_matrix("64") == (64, 64)
    for text in ("1,2", "1,1,0", "1,1,nan", "big"):
        with pytest.raises(InputError, match="--voxel-size"):
            parse_voxel_size(text)
    for text in ("1.5", "0", "1,2,3", "99999", "inf"):
        with pytest.raises(InputError, match="--matrix"):
            parse_matrix(text)
