"""A cut or altered file ends in one line or in a scan; never in a crash, and never in a hang."""

import faulthandler
import sys

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from admm_t2star.errors import InputError
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import array_files, scans, sequences
from tests.io.ismrmrd_files import acquisition, lines_of, write_lines
from tests.io.scans import TE
from tests.io.twix_files import line, measurement, protocol, write_twix

KSPACE = scans.kspace((6, 4))
KINDS = [*array_files.FORMATS, "struct", "ismrmrd", "radial", "twix", "vb", "seq"]


def original(folder, kind):
    """The file to damage, the file to read, and its options."""
    path, options = folder / "scan", ReadOptions()
    if kind in array_files.FORMATS:
        options = array_files.save(path, kind, KSPACE)
        return path.with_suffix(".hdr") if kind == "cfl" else path, path, options
    if kind == "struct":
        scipy.io.savemat(path, {"s": {"kspace": KSPACE, "te": TE, "note": "a"}}, appendmat=False)
        options = ReadOptions(axes="echo,coil,ky,kz")
    elif kind == "ismrmrd":
        write_lines(path, lines_of(KSPACE[..., None]), TE, (6, 4, 1))
    elif kind == "radial":
        spoke = np.linspace([-0.5, -0.2], [0.5, 0.2], 6, dtype="f4")
        lines = [acquisition(KSPACE[e, ..., 0], trajectory=spoke, echo=e) for e in range(3)]
        write_lines(path, lines, TE, (6, 6, 1), trajectory="radial")
    elif kind == "seq":
        sequence = sequences.cartesian([-1, 0], labels=lambda n: {"LIN": n})
        played = sequences.written(sequence, folder / "a.seq")
        sequences.save_played(path, sequences.signal(sequences.as_played(played)[1]))
        return played, path, ReadOptions(seq=played)
    else:
        vb = kind == "vb"
        lines = [
            line(KSPACE[e, ..., y], vb=vb, centre=(2, 0), Lin=y, Eco=e) for y, e in np.ndindex(4, 3)
        ]
        content = measurement(lines, protocol(3, 4, 1, (3, 4, 1), TE), vb=vb)
        path.write_bytes(content) if vb else write_twix(path, content)
    return path, path, options


@pytest.fixture
def no_hang():
    """A loop inside a C library can only be ended with its process."""
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def read_or_refuse(path, options):
    try:
        scan = read_scan(path, options)
        assert all(np.isfinite(block.data).all() for block in scan.blocks())
    except InputError as error:
        assert len(str(error).splitlines()) == 1


@pytest.mark.usefixtures("no_hang")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as errors, they would pass for refusals
@pytest.mark.parametrize("kind", KINDS)
def test_cut_and_altered_copies(tmp_path, kind):
    target, path, options = original(tmp_path, kind)
    content = target.read_bytes()
    assert read_scan(path, options).echoes > 1
    # Headers are mostly padding, and what matters lies next to a byte that is set.
    used = np.flatnonzero(np.convolve(np.frombuffer(content, "u1") > 0, np.ones(3), "same"))

    @settings(derandomize=True, database=None, deadline=None, max_examples=25)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        rng, altered = np.random.default_rng(seed), bytearray(content)
        for place in rng.choice(used, rng.integers(1, 4)):
            altered[place] = rng.choice([0, 1, 255, ord("9"), rng.integers(256)])
        target.write_bytes(altered[: rng.choice(used)] if rng.random() < 0.2 else altered)
        read_or_refuse(path, options)

    check()


@pytest.mark.usefixtures("no_hang")
def test_a_heap_on_which_hdf5_would_loop(tmp_path):
    path = original(tmp_path, "ismrmrd")[0]
    content = bytearray(path.read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(InputError, match="heap at byte"):
        read_scan(path)


@pytest.mark.parametrize("opening", [b"\x19\x01\x00\x00\x10", b"\x19\x00\x00\x00\x10"])
def test_a_type_on_which_hdf5_would_crash(tmp_path, opening):
    """The first two bytes say: of variable length, and a string or a sequence."""
    path = original(tmp_path, "ismrmrd")[0]
    path.write_bytes(path.read_bytes().replace(opening, b"\x19\x06" + opening[2:]))
    with pytest.raises(InputError, match="type that does not exist"):
        read_scan(path)
