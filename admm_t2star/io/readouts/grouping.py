"""Sorts the rows of a table of readouts into groups and batches."""

from collections.abc import Iterator

import numpy as np

from admm_t2star.data import limits


def labels(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of the columns from 0, in sorted order."""
    result = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        result = np.unique(result * len(values) + codes, return_inverse=True)[1]
    return result


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """The ascending indices of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def same_shape(rows: np.ndarray) -> list[np.ndarray]:
    """Index groups that can be fetched and placed together."""
    fields = ("samples", "coils", "discard_pre", "discard_post", "centre", "reversed")
    return groups(labels(*(rows[name] for name in fields)))


def rows_per_block(coils: int, samples: int) -> int:
    return max(limits.BLOCK_BYTES // (8 * int(coils) * int(samples)), 1)


def batches(indices: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (indices[start : start + size] for start in range(0, len(indices), size))
