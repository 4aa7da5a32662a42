"""Hashes that change with any sample of a scan."""

import hashlib
from collections.abc import Iterable

import numpy as np

from admm_t2star.data.blocks import Block
from admm_t2star.data.scan import Scan
from admm_t2star.parallel.read_ahead import read_ahead


def scan_digest(scan: Scan, noise: np.ndarray | None) -> str:
    """The hash of a scan, from a pass of its own. Weights files hold it, so it must not change.

    Args:
        noise: The noise samples that the coils are whitened with.
    """
    digest = hashlib.sha256()
    for each in filter(None, (scan, scan.reference)):
        digest.update(_layout(each))
        for block in read_ahead(each.blocks()):
            _add(digest, block)
    digest.update(b"" if noise is None else noise.tobytes())
    return digest.hexdigest()


def block_digest(block: Block) -> bytes:
    _add(digest := hashlib.sha256(), block)
    return digest.digest()


def combined_digest(scan: Scan, of_blocks: Iterable[bytes]) -> str:
    """The hash of a scan from each `block_digest` in order, which processes can share out."""
    digest = hashlib.sha256(_layout(scan) + b"".join(of_blocks))
    digest.update(b"" if scan.reference is None else scan_digest(scan.reference, None).encode())
    digest.update(b"" if scan.noise is None else scan.noise.tobytes())
    return digest.hexdigest()


def maps_digest(scan: Scan) -> str:
    """The hash of the user's coil sensitivities."""
    digest = hashlib.sha256()
    for index in range(scan.slices):
        digest.update(b"" if scan.maps is None else scan.maps(index).tobytes())
    return digest.hexdigest()


def _layout(scan: Scan) -> bytes:
    sizes = repr((scan.mask.shape, scan.matrix, scan.slices, scan.coils)).encode()
    return sizes if scan.trajectory is None else sizes + scan.trajectory.tobytes()


def _add(digest: "hashlib._Hash", block: Block) -> None:
    digest.update(str(block.first_slice).encode() + block.positions.tobytes())
    digest.update(np.ascontiguousarray(block.data).data)
