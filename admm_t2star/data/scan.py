"""The one type that every reader returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from admm_t2star.data.blocks import Block as Block
from admm_t2star.data.findings import Finding


@dataclass(frozen=True)
class Geometry:
    """How a stack of solved slices `(slice, y, z)` becomes the volume that is written.

    The steps apply in the order of the attributes.

    Attributes:
        interpolated: In-plane size to Fourier-interpolate each slice to; None keeps it.
        cropped: In-plane size of the central part that is kept; None keeps all.
        axes: The permutation of `(slice, y, z)` that gives the written axes.
        affine: `(4, 4)`, written voxel indices to RAS millimetres; None if unknown.
        voxel_size: Millimetres along the written axes; None if unknown.
    """

    interpolated: tuple[int, int] | None = None
    cropped: tuple[int, int] | None = None
    axes: tuple[int, int, int] = (0, 1, 2)
    affine: np.ndarray | None = None
    voxel_size: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class Scan:
    """A multi-echo scan as a stack of independent 2D problems, read block by block.

    Attributes:
        echo_times: `(echo,)` seconds, ascending; None if neither file nor options give them.
        coils: Number of receive channels.
        slices: Number of 2D problems: readout positions of a 3D scan, or 2D slices.
        matrix: Image size `(y, z)` of one problem.
        mask: Bool, what was acquired in any slice: `(echo, ky, kz)` centred at N//2, or
            `(echo, sample)` with a trajectory. Exact zeros in a block are unsampled too.
        blocks: Starts a new pass over the samples, in blocks of bounded size.
        trajectory: `(echo, sample, 2)` float32 in cycles per voxel (±0.5), ordered `(y, z)`.
        readout_axis: The axis of `matrix` that a 2D scan was read out along, if the file tells.
        frequency: The imaging frequency in MHz; None if neither file nor options give it.
        coverage: The share of `mask` that the sparsest slice holds, if slices differ.
        noise: `(coil, n)` complex64 noise-only samples, scaled to the noise level of `blocks`.
        maps: Returns the user's `(coil, y, z)` complex64 sensitivities of one slice.
        reference: A separate calibration scan with the same slices, coils and matrix.
        geometry: Where the slices lie.
        format: The name of the file format.
        skipped: Count of the readouts left out, by reason.
        overrides: The options that replaced or completed the file's own values, as JSON values.
        findings: What the user should know about how the file was understood.
        is_3d: The slices are positions along the readout of a 3D Cartesian scan, so each position
            of `mask` is one readout that runs through all of them.
        shots: Int32, shaped like `mask`: the excitation that acquired each sample, counted within
            a slice from 0, in order of time and without gaps; -1 outside `mask`. None unless a
            Cartesian raw file without averages tells the order.
        shot_seconds: The typical time from one of `shots` to the next, if the file tells.
        clipped: Finds what a saturated receiver spoiled in a Cartesian scan, as `(n, 3)` rows of
            flat position in `mask`, coil and slice. The slice is -1 for a whole 3D readout.
        acquisition: What is known of the acquisition, under the keys and in the units of BIDS.
    """

    echo_times: np.ndarray | None
    coils: int
    slices: int
    matrix: tuple[int, int]
    mask: np.ndarray
    blocks: Callable[[], Iterator[Block]]
    trajectory: np.ndarray | None = None
    coverage: float = 1.0
    noise: np.ndarray | None = None
    maps: Callable[[int], np.ndarray] | None = None
    reference: "Scan | None" = None
    geometry: Geometry = Geometry()
    format: str = "array"
    skipped: dict[str, int] = field(default_factory=dict)
    overrides: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    readout_axis: int | None = None
    frequency: float | None = None
    is_3d: bool = False
    shots: np.ndarray | None = None
    shot_seconds: float | None = None
    clipped: Callable[[], np.ndarray] | None = None
    acquisition: dict[str, float] = field(default_factory=dict)

    @property
    def echoes(self) -> int:
        return self.mask.shape[0]

    @property
    def written_shape(self) -> tuple[int, ...]:
        """The shape of the maps that are written for this scan."""
        geometry = self.geometry
        stack = (self.slices, *(geometry.cropped or geometry.interpolated or self.matrix))
        return tuple(stack[axis] for axis in geometry.axes)
