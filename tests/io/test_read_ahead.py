import pytest

from admm_t2star import InputError
from admm_t2star.data.read_ahead import read_ahead


def test_blocks_come_in_order_one_ahead_and_then_the_readers_error():
    made = []

    def blocks():
        for number in range(5):
            made.append(number)
            yield number
        raise InputError("the file is cut")

    seen = []
    with pytest.raises(InputError, match="cut"):
        for block in read_ahead(blocks()):
            seen.append(block)
            assert len(made) <= len(seen) + 1
    assert seen == list(range(5))
