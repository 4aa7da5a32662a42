"""Write a phantom scan and its truth."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.flags import TE_HELP
from admm_t2star.cli.phantom import add_phantom, simulation_of


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help=".npz, or .h5 for ISMRMRD")
    add("--overwrite", action="store_true", default=False, help="replace earlier results")
    add_phantom(parser, "such as 256x256, or 320x320x280 with the readout first")
    add("--protocol", type=int, choices=(1, 2), help="the paper's 6 echoes (default) or its 4")
    add("--te", help=TE_HELP)
    add("--noise", type=float, help="of one sample, beside tissue of 1 (default 0.02)")
    add("--d-min", type=float, help="least distance between samples (default 2)")
    add("--calibration", type=int, metavar="N", help="side of the full centre (default 24)")
    add("--pattern", choices=("complementary", "independent", "fixed"), help="across echoes")
    add("--variable-density", action="store_true", help="sample more densely near the centre")
    add("--fat", action="store_true", help="put fat in the scalp")
    add("--bipolar-offsets", action="store_true", help="opposite phase errors in odd, even echoes")


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar
    from admm_t2star.pipeline.simulate import write_simulation

    simulation = simulation_of(options)
    truth = write_simulation(simulation, options.output, options.overwrite, SliceBar())
    reached = simulation.sampling
    print(f"Sampled {reached.rate:.1%} with a least distance of {reached.d_min:.3g}.")
    print(f"Wrote {options.output} and {truth}")
    return 0
