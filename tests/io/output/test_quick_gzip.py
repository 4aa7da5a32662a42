import gzip
import io

import numpy as np
import pytest

from admm_t2star.io.output.quick_gzip import QuickGzip


@pytest.mark.parametrize("seed", range(3))
def test_gzip_reads_back_what_was_written_in_pieces(seed):
    rng, file = np.random.default_rng(seed), io.BytesIO()
    pieces = [rng.random(n, np.float32) * int(n % 2) for n in rng.integers(0, 50_000, 12)]
    stream = QuickGzip(file)
    for piece in pieces:
        stream.write(piece.data)
    stream.finish()
    whole = np.concatenate(pieces)
    assert gzip.decompress(file.getvalue()) == whole.tobytes()
    assert stream.tell() == whole.nbytes
    assert len(file.getvalue()) < 4 * np.count_nonzero(whole) + 0.01 * whole.nbytes


def test_it_seeks_only_to_where_it_is():
    stream = QuickGzip(io.BytesIO())
    stream.write(b"header")
    assert stream.seek(6) == 6
    with pytest.raises(OSError, match="cannot seek"):
        stream.seek(8)
