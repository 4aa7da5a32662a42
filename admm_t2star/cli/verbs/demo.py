"""Simulate a slice, reconstruct it, and show the errors."""

from argparse import ArgumentParser, Namespace

from admm_t2star.cli.flags import add_output
from admm_t2star.cli.phantom import add_phantom, simulation_of


def add_flags(parser: ArgumentParser) -> None:
    add_output(parser)
    add_phantom(parser, "the matrix of the slice (default 192x192)")


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar
    from admm_t2star.pipeline.demo import run_demo

    simulation = simulation_of(options)
    errors = run_demo(simulation, options.output, options.overwrite, SliceBar())
    print(f"Mean relative R2* error in a simulated brain at {simulation.rate:.0%} sampling:")
    for name, error in errors.items():
        print(f"  {name:13}{error:.3f}")
    print(f"Wrote the maps, demo.png and report.html to {options.output}")
    return 0
