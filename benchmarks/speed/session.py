"""What the rows of one run share."""

import compileall
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from admm_t2star import Simulation
from benchmarks.cases import RAT_NAME, ROOT, Case, phantom_case, rat_case
from benchmarks.speed.release import release_tree

OURS, RELEASE, BART = "This checkout", "The release", "BART"
_TINY = Simulation(shape=(32, 32), coils=8, rate=0.6, calibration=16)


@dataclass(frozen=True)
class Session:
    """One run of the benchmark.

    Attributes:
        work: A folder for scans and maps.
        release: Whether the release runs too.
        bart: Whether BART does.
        tiny: Small inputs, which show that the benchmark works and nothing about speed.
    """

    work: Path
    release: bool
    bart: bool
    tiny: bool

    @property
    def subject(self) -> str:
        return "tiny phantom" if self.tiny else RAT_NAME

    @property
    def slices(self) -> int:
        """Of the volume that `recon` is measured on."""
        return 2 if self.tiny else 32

    @property
    def whole_brain(self) -> tuple[int, int, int, float]:
        """The size, slices, echoes and reach of the largest images that `fit` is measured on."""
        return (32, 4, 3, 0.9) if self.tiny else (256, 176, 6, 0.9)

    def case(self, full: bool = False) -> Case:
        if self.tiny:
            return phantom_case(replace(_TINY, rate=1) if full else _TINY)
        return rat_case(full=full)

    def versions(self) -> Iterator[tuple[str, Path]]:
        """Each version of admm-t2star that runs, with its tree."""
        trees = {OURS: ROOT} | ({RELEASE: release_tree()} if self.release else {})
        for name, tree in trees.items():
            compileall.compile_dir(tree / "admm_t2star", quiet=2)  # as pip does
            yield name, tree

    def named(self, table: str) -> str:
        return f"tiny/{table}" if self.tiny else table
