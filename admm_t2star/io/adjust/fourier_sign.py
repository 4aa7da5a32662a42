"""Gives data of the opposite Fourier sign their own phase back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from admm_t2star.data.scan import Block, Scan


def conjugate_images(scan: Scan) -> Scan:
    """The scan of the complex conjugate images, whose k-space is conjugated and mirrored.

    Samples of the opposite sign are conjugated on reading, so that they go where their counters
    say. That puts the anatomy in its place, but turns the phase, and so the field, around.
    """
    mask, mirror = scan.mask, np.arange(scan.mask[0].size)
    if scan.trajectory is None:
        y, z = ((2 * (size // 2) - np.arange(size)) % size for size in scan.matrix)
        mask, mirror = scan.mask[:, y][:, :, z], (y[:, None] * len(z) + z).ravel()

    def blocks() -> Iterator[Block]:
        for block in scan.blocks():
            echo, position = np.divmod(block.positions, len(mirror))
            yield Block(block.first_slice, echo * len(mirror) + mirror[position], block.data.conj())

    return replace(
        scan,
        mask=np.ascontiguousarray(mask),
        blocks=blocks,
        trajectory=None if scan.trajectory is None else -scan.trajectory,
        noise=None if scan.noise is None else scan.noise.conj(),
        reference=None if scan.reference is None else conjugate_images(scan.reference),
    )
