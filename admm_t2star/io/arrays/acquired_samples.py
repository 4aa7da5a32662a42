"""Streams the acquired samples out of a dense k-space array."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from admm_t2star.checks.clipping import are_clipped, clipping_levels
from admm_t2star.checks.kspace import check_centred, check_sharp_peak
from admm_t2star.data import limits
from admm_t2star.data.blocks import Block, Pass
from admm_t2star.data.findings import Findings
from admm_t2star.errors import InputError
from admm_t2star.io.arrays.axes import Layout
from admm_t2star.io.faults import all_zero, are_finite, as_samples, not_finite
from admm_t2star.io.formats.lazy_array import Box, Stored
from admm_t2star.io.fourier import to_image
from admm_t2star.parallel.read_ahead import read_side_by_side

# Below this share of non-zero samples, a line has holes rather than the odd exact zero.
_FULL_LINE = 0.9
# Samples that fill no more blocks than this stay in memory, which spares two passes over zeros.
_KEPT_BLOCKS = 8
# Field gradients move the peak of k-space, so clipping is judged within this many steps of the
# centre, at the brightest positions: as many in each block as make up this number of samples.
_CENTRE, _JUDGED, _LEAST_POSITIONS = 16, 2**13, 32


class ArraySamples:
    """The non-zero samples of an array. It is read once at the start, to find and check them.

    Attributes:
        sizes: The echo and plane axes, in the order that positions count them.
        mask: Bool, of those sizes: what was acquired.
        not_finite: Bool, of those sizes: where a value is NaN or infinite, and so is left out.
        coverage: The share of `mask` that the sparsest slice holds.
        first_echo_energy: The largest squared magnitude at each position of the first echo.
    """

    def __init__(
        self, kspace: Stored, layout: Layout, findings: Findings, *, bipolar: bool
    ) -> None:
        self._kspace, self._layout, self._bipolar = kspace, layout, bipolar
        lengths = dict(zip(layout.names, kspace.shape, strict=True))
        self._cartesian = "sample" not in layout.plane
        plane = layout.plane if self._cartesian else ("spoke", "sample")
        self.sizes = {name: lengths.get(name, 1) for name in ("echo", *plane)}
        self.coils, self.slices = lengths.get("coil", 1), lengths.get(layout.stack or "", 1)
        echoes, *extent = self.sizes.values()
        grid = (self.slices, *extent) if self._cartesian else (self.slices,)
        limits.check_dimensions(echoes, self.coils, grid, math.prod(extent))
        self.mask = np.zeros((echoes, *extent), bool)
        self.not_finite = np.zeros_like(self.mask)
        self._kept: list[Block] | None = []
        self._centre: list[np.ndarray] = []
        self._surveyed = False
        self._survey(findings)
        self._surveyed = True

    def parts(self, wanted: np.ndarray | None) -> list[Pass]:
        """The parts of a `DivisiblePass`.

        Samples that stay in the file are one part, since processes cannot share every open file.
        """

        def read(blocks: Callable[[], Iterable[Block]]) -> Iterator[Block]:
            for block in blocks():
                if wanted is not None:
                    block = block.only(np.isin(block.positions, wanted))
                data = to_image(block.data) if self._layout.stack_is_kspace else block.data.copy()
                yield replace(block, data=data)

        if self._kept is None:
            return [partial(read, self._gathered)]
        return [partial(read, partial(iter, [block])) for block in self._kept]

    def clipped(self) -> np.ndarray:
        """As `Scan.clipped`. Only a scan whose centre is clipped is read again."""
        found = [np.zeros((0, 3), np.int64)]
        if not self._centre or (levels := clipping_levels(np.concatenate(self._centre))) is None:
            return found[0]
        for block in self._gathered() if self._kept is None else self._kept:
            row, coil, index = np.nonzero(are_clipped(block.data, levels))
            index = np.full_like(index, -1) if self._layout.is_3d else index + block.first_slice
            found.append(np.c_[block.positions[row], coil, index])
        return np.unique(np.concatenate(found), axis=0)

    def _keep_centre(self, block: Block, peaks: np.ndarray) -> None:
        _, y, z = np.unravel_index(block.positions, self.mask.shape)
        near = np.hypot(y - self.mask.shape[1] // 2, z - self.mask.shape[2] // 2) <= _CENTRE
        along = slice(None)
        if self._layout.stack_is_kspace:
            along = slice(max(self.slices // 2 - _CENTRE, 0), self.slices // 2 + _CENTRE)
        data = block.data[..., along]
        count = max(_JUDGED // data[0].size, _LEAST_POSITIONS)
        brightest = np.flatnonzero(near)[np.argsort(peaks[near])[-count:]]
        self._centre.append(data[brightest].transpose(0, 2, 1).reshape(-1, self.coils))

    def _survey(self, findings: Findings) -> None:
        energy, along_stack = np.zeros(self.mask.shape[1:]), np.zeros(self.slices)
        first_echo, per_slice = np.zeros_like(energy), np.zeros(self.slices)
        held = filled = spanned = 0
        for block in self._gathered():
            self.mask.ravel()[block.positions] = True
            magnitude = np.abs(block.data).max(1)
            peaks = magnitude.max(1).astype(float) ** 2
            if self._cartesian:
                self._keep_centre(block, peaks)
            np.maximum.at(energy.ravel(), block.positions % energy.size, peaks)
            in_first = block.positions < energy.size
            np.maximum.at(first_echo.ravel(), block.positions[in_first], peaks[in_first])
            per_slice[block.first_slice :][: magnitude.shape[1]] += np.count_nonzero(magnitude, 0)
            if self._layout.stack_is_kspace:
                along_stack = np.maximum(along_stack, magnitude.max(0).astype(float) ** 2)
                acquired = magnitude > 0
                filled += acquired.sum()
                spanned += (self.slices - acquired.argmax(1) - acquired[:, ::-1].argmax(1)).sum()
            held += block.data.nbytes
            if self._kept is not None and held <= _KEPT_BLOCKS * limits.BLOCK_BYTES:
                self._kept.append(block)
            else:
                self._kept = None
        if not self.mask.any():
            raise not_finite("the k-space data") if self.not_finite.any() else all_zero()
        if filled < _FULL_LINE * spanned:
            raise InputError(
                f"the axis {self._layout.stack} has gaps, but it is transformed first and must be "
                f"fully sampled; give that name to the fully sampled axis in --axes"
            )
        self.first_echo_energy, self.coverage = first_echo, 1.0
        if not self._layout.stack_is_kspace:
            self.coverage = float(per_slice[per_slice > 0].min() / self.mask.sum())
        else:
            check_centred(along_stack, str(self._layout.stack), findings)
        if self._cartesian:
            for axis, name in enumerate(self._layout.plane):
                check_centred(energy.max(1 - axis), name, findings)
                check_sharp_peak(energy.max(1 - axis), name, findings)

    def _gathered(self) -> Iterator[Block]:
        """The non-zero positions of each box, before any transform."""
        names, stack = self._layout.names, self._layout.stack
        uncut = {"coil", stack if self._layout.stack_is_kspace else "", "kx" * self._bipolar}
        boxes = self._kspace.boxes([a for a, name in enumerate(names) if name in uncut])
        for block, finite in read_side_by_side(self._non_zero_in, boxes):
            if not finite.all():
                faulty = block.positions[~finite]
                if self._surveyed and not self.not_finite.ravel()[faulty].all():
                    raise not_finite("the k-space data")
                self.not_finite.ravel()[faulty] = True
                block = block.only(finite)
            if len(block.positions):
                yield block

    def _non_zero_in(self, box: Box) -> tuple[Block, np.ndarray]:
        """The non-zero samples of a box, and at which of their positions all values are finite."""
        names, stack = self._layout.names, self._layout.stack or ""
        order, values = [*self.sizes, "coil", stack], self._kspace.read(box)
        starts = {name: part.start for name, part in zip(names, box, strict=True)}
        if self._bipolar:
            values = self._unreversed(values, starts.get("echo", 0))
        values = values.transpose([names.index(name) for name in order if name in names])
        values = np.expand_dims(values, [a for a, name in enumerate(order) if name not in names])
        found = np.nonzero(_non_zero(values).any((3, 4)))
        index = [at + starts.get(name, 0) for at, name in zip(found, order, strict=False)]
        positions = np.ravel_multi_index(index, self.mask.shape).astype(np.int64)
        samples = as_samples(values[found])
        return Block(starts.get(stack, 0), positions, samples), are_finite(samples, (1, 2))

    def _unreversed(self, values: np.ndarray, first_echo: int) -> np.ndarray:
        """Mirror the even echoes about the centre of kx, which a plain flip would move."""
        values = values.copy()
        axes = [self._layout.names.index(name) for name in ("echo", "kx")]
        even = np.moveaxis(values, axes, (0, 1))[1 - first_echo % 2 :: 2]
        even[...] = np.roll(even[:, ::-1], 1 - even.shape[1] % 2, 1)
        return values


def _non_zero(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # signalling NaNs are reported later, in words
        return values.astype(bool)
