import threading

import pytest

from admm_t2star import InputError
from admm_t2star.parallel.read_ahead import read_ahead, read_side_by_side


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


def test_pieces_read_side_by_side_keep_their_order_and_stay_two_ahead():
    third_has_ended, begun = threading.Event(), []

    def read(number):
        begun.append(number)
        if number == 0:
            assert third_has_ended.wait(20)
        if number == 2:
            third_has_ended.set()
        if number == 30:
            raise InputError("the file is cut")
        return number

    seen = []
    with pytest.raises(InputError, match="cut"):
        for piece in read_side_by_side(read, range(1000)):
            seen.append(piece)
            assert len(begun) <= len(seen) + 2
    assert seen == list(range(30))
