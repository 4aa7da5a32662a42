"""Each verb as a whole process: start-up, reading, solving and writing."""

import re
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import bart
from benchmarks.cases import ABDOMEN, ROOT, Case
from benchmarks.record import COMMAND, CORES, TURNS, Usage, cached, measure, median_run, r2star_in
from benchmarks.speed.inputs import listed, save_abdomen, save_images, save_volume, through_spokes
from benchmarks.speed.session import BART, OURS, Session

# No output file holds the objective, so this prints it on the way.
_PRINTING_THE_OBJECTIVE = """
from admm_t2star.cli import main
try:
    from admm_t2star.pipeline.recon.method import Method
except ImportError:  # where the release has it
    from admm_t2star.pipeline.method import Method

solve = Method.solve
def printing(method, problem):
    solution = solve(method, problem)
    objective = solution.history["objective"][-1]
    print(f"<objective {objective:.2f}{'' if solution.converged else ', not converged'}>")
    return solution

Method.solve = printing
main()
"""
_OF_RECON = {
    # As on macOS and Windows. Torch loads without garbage collection, as it does in the command.
    "Without fork": "import gc; gc.disable()\n"
    "from admm_t2star.parallel import processes as p; p._has_gpu_state = lambda: 1",
    "With `--no-mend`": "import sys; sys.argv.append('--no-mend')",
}


@dataclass(frozen=True)
class Timing:
    """What one contender did on one task."""

    task: str
    contender: str
    seconds: float
    error: float | None
    gigabytes: float | None = None
    remark: str = ""
    target: str = ""


def recon(session: Session) -> Iterator[Timing]:
    case, slices = session.case(), session.slices
    task, volume = f"`recon`, per slice of {slices}", session.work / "volume.npz"
    save_volume(case, slices, volume)
    for name, usage, output in _in_turns(session, task, ["recon", volume], variants=_OF_RECON):
        error = statistics.fmean(map(case.error, r2star_in(output)))
        yield Timing(task, name, usage.seconds / slices, error, usage.gigabytes)
    if session.bart:
        # Fewer iterations raise its error, and more coils or threads only take longer.
        settings = (case, bart.LOW_RANK, 3 if session.tiny else 100, 7, 1)
        with ThreadPoolExecutor(CORES) as pool:
            runs = list(pool.map(lambda _: bart.pics(*settings), range(CORES)))
        seconds = max(run[2] for run in runs) / CORES
        yield Timing(task, BART, seconds, case.error(runs[0][0]), None, "7 coils, a process a core")


def one_slice(session: Session) -> Iterator[Timing]:
    case = session.case()
    scan = case.save(session.work / "slice.npz")
    yield from _timed(session, "`recon`, one slice", case, ["recon", scan])


def joint(session: Session) -> Iterator[Timing]:
    case, command = session.case(), [sys.executable, "-c", _PRINTING_THE_OBJECTIVE]
    line = ["recon", case.save(session.work / "slice.npz"), "--method", "joint"]
    line += ["--max-iterations", 2] * session.tiny
    for name, usage, output in _in_turns(session, task := "Exact `joint`", line, command):
        objective = re.findall("<(objective .*)>", usage.printed)[0]
        error = case.error(r2star_in(output))
        yield Timing(task, name, usage.seconds, error, usage.gigabytes, objective)


def fit(session: Session) -> Iterator[Timing]:
    """Both versions settle sooner on the phantom than on measured images."""
    size, slices, echoes = (32, 2, 4) if session.tiny else (192, 7, 12)
    yield from _fit(session, size, slices, echoes, reach=0.2)
    if ABDOMEN.exists():
        times = save_abdomen(size, slices, path := session.work / "abdomen.nii.gz")
        task = f"`fit` of a measured abdomen, {size} × {size} × {slices}, {len(times)} echoes"
        yield from _timed(session, task, None, ["fit", path, "--te", listed(times)])


def fit_brain(session: Session) -> Iterator[Timing]:
    yield from _fit(session, *session.whole_brain)


def train(session: Session) -> Iterator[Timing]:
    """The error is on a mask that the training never saw."""
    case = session.case()
    scan, full = case.save(session.work / "slice.npz"), session.work / "full.npz"
    session.case(full=True).save(full)
    flags = ["--rate", 0.6, "trainer.steps=1"] * session.tiny
    for name, tree in session.versions():
        output = session.work / "train" / name
        usage = measure("train", full, *flags, "-o", output, tree=tree)
        weights = output / "weights.safetensors"
        measure("recon", scan, "--weights", weights, "-o", output / "maps", tree=tree)
        error = case.error(r2star_in(output / "maps"))
        yield Timing("`train` on the full scan", name, usage.seconds, error, usage.gigabytes)


def radial(session: Session) -> Iterator[Timing]:
    task, (case, points) = "`recon`, 40 radial spokes", through_spokes(session.case(full=True), 40)
    np.save(spokes := session.work / "spokes.npy", points)
    line = ["recon", case.save(session.work / "radial.npz"), "--traj", spokes]
    line += ["--traj-units", "cycles/voxel", "--matrix", len(case.r2star)]
    yield from _timed(session, task, case, line)
    if session.bart:
        r2star, seconds = bart.radial_pics(case, points, 10 if session.tiny else 100)
        yield Timing(task, BART, seconds, case.error(r2star), None, "7 coils, `pics -t`")


def _fit(session: Session, size: int, slices: int, echoes: int, reach: float) -> Iterator[Timing]:
    path = session.work / f"echoes-{slices}.nii.gz"
    truth = save_images(size, slices, echoes, reach, path)
    task = f"`fit` of a phantom, {size} × {size} × {slices}, {echoes} echoes"
    yield from _timed(session, task, truth, ["fit", path, "--te", listed(truth.echo_times)])


def _timed(session: Session, task: str, case: Case | None, line: list[object]) -> Iterator[Timing]:
    for name, usage, output in _in_turns(session, task, line):
        error = None if case is None else case.error(r2star_in(output))
        yield Timing(task, name, usage.seconds, error, usage.gigabytes)


def _in_turns(
    session: Session,
    task: str,
    line: list[object],
    command: list[str] = COMMAND,
    variants: dict[str, str] | None = None,
) -> Iterator[tuple[str, Usage, Path]]:
    """Each version's median run and its folder. Turns spread a busy spell of the host over all.

    `variants` names further runs of this checkout, each after a line of Python.
    """
    trees = {name: (tree, command) for name, tree in session.versions()}
    for name, first in (variants or {}).items():
        trees[name] = ROOT, [sys.executable, "-c", f"{first}\nimport admm_t2star.__main__"]
    outputs = {name: session.work / re.sub(r"\W+", "-", f"{task} {name}") for name in trees}
    runs: dict[str, list[Usage]] = {name: [] for name in trees}
    for _ in range(1 if session.tiny else TURNS):
        for name, (tree, words) in trees.items():
            cached(Path(str(line[1])))
            runs[name].append(
                measure(*line, "-o", outputs[name], "--overwrite", tree=tree, command=words)
            )
    for name, usages in runs.items():
        yield name, median_run(usages), outputs[name]


def cells(timings: list[Timing]) -> Iterator[list[object]]:
    """Rows of a table, with this checkout's time as a share of each other contender's."""
    ours = {timing.task: timing.seconds for timing in timings if timing.contender == OURS}
    for t in timings:
        share = "" if t.contender == OURS else f"{ours[t.task] / t.seconds:.2f}"
        memory = "" if t.gigabytes is None else f"{t.gigabytes:.2f}"
        error = "no truth" if t.error is None else t.error
        target = t.target if t.contender == OURS else ""
        yield [t.task, t.contender, f"{t.seconds:.2f}", share, error, memory, t.remark, target]


HEADER = ["Task", "Run by", "Seconds", "Ours over it", "Error", "Peak GB", "Remark", "Target"]
TARGETS = {
    "recon": "≤ 0.85 of the release; ≥ 0.87 of that without fork; ≤ 1.05 of `--no-mend`",
    "slice": "no slower than the release",
    "joint": "no slower than the release",
    "fit": "no slower than the release",
    "fit-brain": "≤ 120 s and 2 GB",
    "train": "≤ 120 s, error ≤ 0.055",
    "radial": "no slower than the release",
}
ROWS: dict[str, Callable[[Session], Iterator[Timing]]] = {
    "recon": recon,
    "slice": one_slice,
    "joint": joint,
    "fit": fit,
    "fit-brain": fit_brain,
    "train": train,
    "radial": radial,
}
