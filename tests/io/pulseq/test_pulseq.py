import re

import numpy as np
import pypulseq as pp
import pytest

from admm_t2star.errors import InputError
from admm_t2star.io.pulseq.playout import play
from tests.io import sequences
from tests.io.sequences import as_played, written
from tests.support import measured_data


def assert_agrees_with_pypulseq(path):
    playout, (_, positions, times) = play(path), as_played(path)
    readouts = playout.readouts
    np.testing.assert_allclose(playout.positions(readouts), positions, atol=0.02)
    own = readouts["delay"][:, None] + readouts["dwell"][:, None] * np.arange(times.shape[1])
    np.testing.assert_allclose(own, times, atol=1e-6)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("make", [lambda: sequences.cartesian([-1, 2]), sequences.spiral])
def test_positions_and_times_agree_with_pypulseq(tmp_path, make, old):
    assert_agrees_with_pypulseq(written(make(), tmp_path / "a.seq", v141_compat=old))


def test_a_file_from_matlab_agrees_with_pypulseq():
    assert_agrees_with_pypulseq(measured_data("pulseq-oriented/scan.seq"))


def test_labels_agree_with_pypulseq(tmp_path):
    sequence, rng = sequences.cartesian([0]), np.random.default_rng(0)
    for _ in range(30):
        names = rng.choice(["LIN", "REP", "AVG"], rng.integers(3), replace=False)
        kinds = rng.choice(["SET", "INC"], len(names))
        labels = [
            pp.make_label(*pair, int(rng.integers(5))) for pair in zip(names, kinds, strict=True)
        ]
        receiver = [pp.make_adc(12, dwell=1e-5)] * rng.integers(2)
        sequence.add_block(pp.make_delay(1e-3), *labels, *receiver)
    found = play(written(sequence, tmp_path / "a.seq")).labels
    np.testing.assert_equal(found, sequence.evaluate_labels(evolution="adc"))


BY_HAND = """[VERSION]
major 1
minor {minor}
revision 1

[BLOCKS]
{blocks}

[RF]
1 250 1 2 {pulse}

[TRAP]
1 10000 100 400 100 0

[ADC]
1 4 100000 100 0 0
{more}
[SHAPES]

shape_id 1
num_samples 100
1
0
0
97

shape_id 2
num_samples 100
0
0
98
"""


def test_version_1_3_has_delays_in_place_of_durations(tmp_path):
    blocks = "1 0 1 0 0 0 0 0\n2 1 0 0 1 0 0 0\n3 0 0 1 0 0 1 0"
    text = BY_HAND.format(minor=3, blocks=blocks, pulse="20 0 0", more="\n[DELAYS]\n1 2000\n")
    (tmp_path / "a.seq").write_text(text)
    playout = play(tmp_path / "a.seq")
    assert playout.readouts["delay"] == pytest.approx(50e-6 + 2000e-6 + 150e-6)
    expected = [[[x, 5, 0] for x in (1, 2, 3, 4)]]
    np.testing.assert_allclose(playout.positions(playout.readouts), expected, atol=1e-5)


def test_the_rotation_extension_turns_a_block(tmp_path):
    quarter_turn = f"1 {0.5**0.5} 0 0 {0.5**0.5}"
    text = BY_HAND.format(
        minor=5,
        blocks="1 12 1 0 0 0 0 0\n2 60 0 1 0 0 1 1\n3 60 0 1 0 0 1 0",
        pulse="0 50 20 0 0 0 0 e",
        more=f"\n[EXTENSIONS]\n1 3 1 0\n\nextension ROTATIONS 3\n{quarter_turn}\n",
    )
    (tmp_path / "a.seq").write_text(text)
    playout = play(tmp_path / "a.seq")
    expected = [[[0, y, 0] for y in (1, 2, 3, 4)], [[x, 5, 0] for x in (1, 2, 3, 4)]]
    np.testing.assert_allclose(playout.positions(playout.readouts), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("pattern", "replacement", "words"),
    [
        (r"minor 5", "minor 9", "Pulseq 1.9; write it as"),
        (r"(?s)\[VERSION.*", "notes", "not a Pulseq file"),
        (r"(?s)\[SHAPES.*", "", "damaged"),
        (r"(?s)\[ADC.*?\n\n", "", "damaged"),
    ],
)
def test_refusals(tmp_path, pattern, replacement, words):
    path = written(sequences.cartesian([0]), tmp_path / "a.seq")
    path.write_text(re.sub(pattern, replacement, path.read_text()))
    with pytest.raises(InputError, match=words):
        play(path)
