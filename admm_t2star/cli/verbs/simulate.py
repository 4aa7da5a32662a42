"""Simulate a scan of a brain phantom, and write its k-space and true maps."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from admm_t2star.cli.flags import TE_HELP, Flags
from admm_t2star.cli.phantom import add_mask_flags, add_phantom, simulation_of


def add_flags(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the file to write: .npz, or .h5 for ISMRMRD",
    )
    add.switch("--overwrite", "replace earlier results", default=False)
    add_phantom(
        parser, "the matrix: 192x192 (default), or with the readout first, as in 320x320x280"
    )
    add.choice(
        "--protocol",
        (1, 2),
        "the paper's echo times: 1 has six echoes (default), and 2 has four",
        type=int,
    )
    add.text("--te", TE_HELP)
    add.number(
        "--noise", "the standard deviation of the noise, where tissue is about 1 (default 0.02)"
    )
    add.number("--d-min", "the minimum distance between samples, in grid steps (default 2)")
    add_mask_flags(add)
    add.switch("--variable-density", "sample more densely near the centre")
    add.switch("--fat", "put fat in the scalp")
    add.switch("--bipolar-offsets", "give odd and even echoes opposite phase errors")
    add.integer("--lines", "make a 2D scan of every Nth line and a full centre, as for GRAPPA")

    add = Flags(parser, "faults")
    add.integer("--spikes", "the number of spikes in k-space")
    add.number("--clipping", "clip at this share of the peak of k-space", metavar="F")
    add.integer("--lost-readouts", "the number of readouts near the centre that hold only noise")
    add.number("--breathing", "how far the field swings either way with breaths", metavar="HZ")
    add.number("--drift", "how far the field rises over the scan", metavar="HZ")
    add.number("--shift", "how far the subject moves, about halfway through", metavar="VOXELS")


def run(options: Namespace) -> int:
    from admm_t2star.cli.display import SliceBar
    from admm_t2star.pipeline.simulate import write_simulation

    simulation = simulation_of(options)
    truth = write_simulation(simulation, options.output, options.overwrite, SliceBar())
    reached = simulation.sampling
    how = "in whole lines" if simulation.lines else f"with a least distance of {reached.d_min:.3g}"
    print(f"Sampled {reached.rate:.1%} {how}.")
    print(f"Wrote {options.output} and {truth}")
    return 0
