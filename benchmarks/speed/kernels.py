"""The operators that take most of a slice's time, on one core, compiled and in torch."""

import timeit
from collections.abc import Callable
from unittest import mock

import torch

from admm_t2star.kernels import compiled
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.wavelets import WaveletFrame
from admm_t2star.parallel.heap import keep_freed_memory
from benchmarks.record import hardware, table
from benchmarks.speed.session import Session


def kernels(session: Session) -> None:
    keep_freed_memory()
    torch.set_num_threads(1)  # as each slice of a volume runs
    sizes = [(2, 32, 32)] if session.tiny else [(7, 256, 256), (32, 320, 280)]
    rows = [_row(f"AᴴA, 6 × {' × '.join(map(str, size))}", _normal, size) for size in sizes]
    plane = sizes[0][1:]
    rows.append(_row(f"Db1–Db8 and back, 6 × {plane[0]} × {plane[1]}", _round_trip, plane))
    title = f"Milliseconds on one core, the least of 7 runs; {hardware()}"
    table(session.named("kernels"), title, ["Operator", "Compiled", "In torch"], rows)


def _row(name: str, make: Callable[..., Callable[[], object]], size: tuple[int, ...]) -> list[str]:
    def milliseconds() -> str:
        return f"{1e3 * min(timeit.repeat(make(*size), number=1, repeat=7)):.0f}"

    with mock.patch.object(compiled, "lanes", 0):
        in_torch = milliseconds()
    return [name, milliseconds() if compiled.lanes else "not built", in_torch]


def _normal(coils: int, *shape: int) -> Callable[[], object]:
    maps, images = (torch.randn(1, n, *shape, dtype=torch.complex64) for n in (coils, 6))
    encoding = CartesianSense(maps, torch.rand(1, 6, *shape) < 0.1)
    return lambda: encoding.normal(images)


def _round_trip(*shape: int) -> Callable[[], object]:
    images = torch.randn(6, *shape)
    frame = WaveletFrame(images)
    return lambda: frame.synthesise(*frame.analyse(images))
