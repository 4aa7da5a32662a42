"""Gives data of the opposite Fourier sign their own phase back."""

from dataclasses import replace

import numpy as np

from admm_t2star.data.blocks import Block, changed
from admm_t2star.data.scan import Scan


def conjugate_images(scan: Scan) -> Scan:
    """The scan of the complex conjugate images, whose k-space is conjugated and mirrored.

    Samples of the opposite sign are conjugated on reading, so that they go where their counters
    say. That puts the anatomy in its place, but turns the phase, and so the field, around.
    """
    mask, mirror = scan.mask, np.arange(scan.mask[0].size)
    if scan.trajectory is None:
        y, z = ((2 * (size // 2) - np.arange(size)) % size for size in scan.matrix)
        mask, mirror = scan.mask[:, y][:, :, z], (y[:, None] * len(z) + z).ravel()

    def mirrored(positions: np.ndarray) -> np.ndarray:
        echo, position = np.divmod(positions, len(mirror))
        return echo * len(mirror) + mirror[position]

    def conjugated(block: Block) -> Block:
        return Block(block.first_slice, mirrored(block.positions), block.data.conj())

    return replace(
        scan,
        mask=np.ascontiguousarray(mask),
        blocks=changed(scan.blocks, conjugated, origin=mirrored),
        trajectory=None if scan.trajectory is None else -scan.trajectory,
        noise=None if scan.noise is None else scan.noise.conj(),
        reference=None if scan.reference is None else conjugate_images(scan.reference),
    )
