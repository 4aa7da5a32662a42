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


def same_shape_batches(rows: np.ndarray, least_coils: int = 1) -> Iterator[np.ndarray]:
    """The groups of `same_shape`, cut so that each fits in a block with this many coils or more."""
    for group in same_shape(rows):
        row = rows[group[0]]
        yield from batches(group, rows_per_block(max(row["coils"], least_coils), row["samples"]))


def clusters(values: np.ndarray, gap: float) -> np.ndarray:
    """Numbers the values by cluster, from 0. A gap wider than `gap` starts a new one."""
    order, numbers = np.argsort(values), np.zeros(len(values), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(values[order]) > gap)
    return numbers


def cluster_means(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(numbers, values) / np.bincount(numbers)
