"""How each formula in native/ is called.

Each function here takes the arguments of the torch function that names it in `with_kernel`, where
the maths is explained.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from admm_t2star.kernels import compiled
from admm_t2star.kernels.compiled import Unsuitable, like, memory, voxelwise

# With fewer values, calling a kernel costs more than it saves.
_WORTH_A_KERNEL = 2**14
# These kernels keep part of their matrix on the stack.
_LONGEST_BAND, _LARGEST_MIXING = 4096, 2**14


def power(values: Tensor, floor: float = 0.0, root: bool = False) -> Tensor:
    large = _WORTH_A_KERNEL <= values.numel() < 2**29
    if not (large and values.is_complex() and values.is_contiguous()):
        raise Unsuitable
    result = torch.empty(values.shape, dtype=torch.float32, device=values.device)
    voxelwise("power", [floor, root], [values.view(1, 1, -1), result])
    return result


def separable(y: Tensor, z: Tensor, images: Tensor) -> Tensor:
    if not all(compiled.lanes <= size <= _LONGEST_BAND for size in (*y.shape, *z.shape)):
        raise Unsuitable
    result = images.new_empty(*images.shape[:-2], len(y), len(z))
    sizes = (images.shape[:-2].numel(), 1 + images.is_complex())
    matrices = ((*matrix.shape, memory(matrix)) for matrix in (y, z))
    compiled.run("separable", *sizes, *matrices, memory(images), memory(result))
    return result


def pull_magnitudes(
    echoes: Tensor, anchor: Tensor, share: Tensor, floor: float, fade_below: float
) -> Tensor:
    arrays = [echoes, anchor.expand(echoes.shape), like(echoes)]
    numbers = (share.reshape(-1, 1), floor**2, fade_below**2)
    voxelwise("pull_magnitudes", numbers, arrays, echoes.shape[1])
    return arrays[-1]


def log_linear_fit(
    magnitudes: Tensor, times: Tensor, kept: Tensor | None, floor: float, rates: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    if kept is not None:
        raise Unsuitable
    batch, echoes, *shape = magnitudes.shape
    maps, sums, right_side = (magnitudes.new_empty(batch, count, *shape) for count in (2, 3, 2))
    arrays = [magnitudes, maps, sums, right_side]
    voxelwise("decay_sums", [floor, *rates, times[None]], arrays, echoes)
    # The rows of the symmetric matrix overlap in its three sums.
    return maps, sums.unfold(1, 2, 1).movedim(-1, 2), right_side


def split_roots(
    c: Tensor, a: list[float], switch: list[float], smallest: float, tolerance: float, steps: int
) -> Tensor:
    roots = like(c)
    for *numbers, given, result in zip(a, switch, c, roots, strict=True):
        compiled.run(
            "split_roots", *numbers, smallest, tolerance, steps, *map(memory, (given, result))
        )
    return roots


def relative_steps(echoes: Tensor, references: Tensor, floor: float) -> Tensor:
    result = like(echoes[:, 1:])
    voxelwise("relative_steps", [floor, references[None]], [echoes, result], len(references))
    return result


def pooled_steps(echoes: Tensor, offsets: Tensor, mixing: Tensor) -> Tensor:
    result = like(offsets)
    voxelwise("pooled_steps", [mixing[None]], [echoes, offsets, result], *mixing.shape)
    return result


def chained(echoes: Tensor, pooled: Tensor, offsets: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    evolution, shared = like(echoes), like(echoes[:, :1])
    voxelwise("chained", [floor], [echoes, pooled, offsets, evolution, shared], pooled.shape[1])
    return evolution, shared


def joint_shrinkage(rows: Tensor, shares: Tensor) -> Tensor:
    removed = like(rows)
    for given, share, result in zip(rows, shares.expand(len(rows), -1, -1), removed, strict=True):
        voxelwise("joint_shrinkage", [share[None]], [given, result], *share.shape)
    return removed


def normalise_channels(
    echoes: Tensor,
    brightness: Tensor,
    components: Tensor,
    correction: Tensor,
    exponent: Tensor,
    momentum: Tensor,
    error_scale: float,
) -> tuple[Tensor, ...]:
    """Overwrites `components` and `correction`."""
    given = [echoes, brightness, components.contiguous(), correction.contiguous()]
    results = [like(x) for x in (components, brightness, components[:, :2])]
    numbers = (error_scale, exponent, momentum)
    voxelwise("normalise_channels", numbers, [*given, *results], echoes.shape[1])
    return *given[2:], *results


def refiner_input(factors: Sequence[float], *groups: Tensor) -> Tensor:
    batch, _, *shape = groups[0].shape
    result = groups[0].new_empty(batch, *shape, sum(group.shape[1] for group in groups))
    voxelwise("refiner_input", factors, [*groups, result])
    return result.permute(0, 3, 1, 2)


def apply_refinement(
    output: Tensor,
    extrapolated: Tensor,
    removed: Tensor,
    components: Tensor,
    gain: Tensor,
    kept: Tensor,
    log_variance: Tensor,
    error_scale: float,
) -> tuple[Tensor, ...]:
    results = [like(x) for x in (removed, gain) * 2]
    given = [output, extrapolated, removed, components, gain]
    voxelwise("apply_refinement", (error_scale, kept, log_variance), [*given, *results])
    return tuple(results)


def mix_channels(features: Tensor, matrix: Tensor) -> Tensor:
    batch, outputs, inputs = matrix.shape
    if outputs * inputs > _LARGEST_MIXING:
        raise Unsuitable
    arrays = [features.new_empty(batch, outputs, *features.shape[2:]), features.movedim(1, -1)]
    voxelwise("mix_channels", [matrix], arrays, inputs, outputs)
    return arrays[0]
