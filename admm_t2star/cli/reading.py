"""The flags that say how to read a scan."""

from argparse import ArgumentParser, Namespace
from typing import Any

from admm_t2star.cli.flags import TE_HELP, Flags, given
from admm_t2star.cli.signal import add_field_strength


def add_reading(
    parser: ArgumentParser, mask: str | None = "a sampling mask; samples outside it are ignored"
) -> None:
    add = Flags(parser, "to supply or correct the file's header")
    add.path("--seq", "the Pulseq sequence that was played")
    add.text(
        "--seq-axes",
        "where the scanner played the sequence's axes (Siemens default: read-,phase-,slice-)",
        metavar="X,Y,Z",
    )
    add.text("--te", TE_HELP)
    add_field_strength(add)
    add.integer("--first-echoes", "use only the first N echoes")
    add.text("--axes", "the order of an array's axes, such as ky,kz,coil,echo")
    add.path("--maps", "coil sensitivities, in place of ESPIRiT's")
    if mask is not None:  # a verb may have a --mask of its own
        add.path("--mask", mask)
    add.text("--voxel-size", "the voxel size in mm, such as 0.7,0.7,2", metavar="MM")
    add.switch("--interleaved", "take consecutive readouts as successive echoes")
    add.switch(
        "--bipolar", "the even echoes were read out in reverse, but the file does not flag them"
    )
    add(
        "--kspace-centre",
        "--kspace-center",
        metavar="line=N",
        help="the sample, line or partition at k = 0, if the header is wrong",
    )
    add.path("--traj", "the k-space trajectory of a non-Cartesian scan", dest="trajectory")
    add.choice(
        "--traj-units",
        ("cycles/fov", "cycles/voxel", "radians/voxel"),
        "the trajectory's units, in which k-space ends at ±N/2, ±0.5 and ±π respectively",
        dest="trajectory_units",
    )
    add.text("--matrix", "the image size of a non-Cartesian scan, such as 256,256")
    add.text("--variable", "the k-space array in a .mat, .h5 or .npz file", metavar="NAME")
    add.integer(
        "--measurement",
        "which measurement of a twix file to read, counted from 0 (default: the last)",
    )
    add.integer("--repetition", "which repetition to read (default: the first)")
    add.integer("--set", "which set to read (default: the first)")


def reading_options(options: Namespace) -> dict[str, Any]:
    from admm_t2star.io.options import ReadOptions, parse_centre, parse_matrix, parse_voxel_size
    from admm_t2star.io.text.echo_times import parse_echo_times
    from admm_t2star.io.text.field_strength import parse_field_strength

    values = given(options, ReadOptions)
    parsers = {
        "voxel_size": parse_voxel_size,
        "field_strength": parse_field_strength,
        "matrix": parse_matrix,
        "kspace_centre": parse_centre,
    }
    for name, parse in parsers.items():
        if name in values:
            values[name] = parse(values[name])
    if "te" in options:
        values["echo_times"] = parse_echo_times(options.te)
    return values
