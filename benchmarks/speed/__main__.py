"""Time every verb beside the last release and BART. Use a quiet machine."""

import shutil
import sys
import tempfile
import time
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path

from benchmarks import bart
from benchmarks.record import hardware, table
from benchmarks.speed.kernels import kernels
from benchmarks.speed.release import COMMIT
from benchmarks.speed.session import Session
from benchmarks.speed.verbs import HEADER, ROWS, TARGETS, Timing, cells
from benchmarks.speed.volumes import cores, disturbed, gpu, memory, scaling

STUDIES = {study.__name__: study for study in (cores, scaling, memory, disturbed, kernels, gpu)}


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add, known = parser.add_argument, ", ".join([*ROWS, *STUDIES])
    add(
        "names",
        nargs="*",
        default=[*ROWS, "cores"],
        metavar="NAME",
        help=f"any of {known}; by default up to cores",
    )
    add("--no-release", nargs="*", metavar="NAME", help="leave it out of these rows, or of all")
    add("--no-bart", nargs="*", metavar="NAME", help="likewise")
    add("--tiny", action="store_true", help="only try the benchmark, on small inputs")
    options = parser.parse_args()
    named = {*options.names, *(options.no_release or ()), *(options.no_bart or ())}
    if unknown := named - ROWS.keys() - STUDIES.keys():
        parser.error(f"there is no {min(unknown)}; choose from {known}")
    if options.no_bart != [] and not shutil.which("bart"):
        parser.error("BART is not on the PATH; install it, or give --no-bart")

    timings: list[Timing] = []
    for name in options.names:
        with tempfile.TemporaryDirectory() as work:
            release, with_bart = (_runs(name, x) for x in (options.no_release, options.no_bart))
            session = Session(Path(work), release, with_bart, options.tiny)
            if name in STUDIES:
                STUDIES[name](session)
                continue
            start = time.perf_counter()
            timings += (replace(timing, target=TARGETS[name]) for timing in ROWS[name](session))
            print(f"The row {name} took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
        title = f"{session.subject}, except for `fit`; {hardware()}; release {COMMIT}"
        title += "" if options.no_bart == [] else f"; BART {bart.version()}"
        table(session.named("speed"), title, HEADER, cells(timings))  # so far, in case of Ctrl-C


def _runs(name: str, left_out: list[str] | None) -> bool:
    return left_out is None or (bool(left_out) and name not in left_out)


if __name__ == "__main__":
    main()
