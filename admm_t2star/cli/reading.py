"""The flags that say how to read a scan."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from admm_t2star.cli.flags import TE_HELP, given
from admm_t2star.cli.signal import add_field_strength


def add_reading(
    parser: ArgumentParser, mask: str | None = "a sampling mask; samples outside it are ignored"
) -> None:
    add = parser.add_argument_group("to supply or correct the file's header").add_argument
    add("--seq", type=Path, metavar="FILE", help="the Pulseq sequence that was played")
    add(
        "--seq-axes",
        metavar="X,Y,Z",
        help="where the scanner played the sequence's axes (Siemens default: read-,phase-,slice-)",
    )
    add("--te", help=TE_HELP)
    add_field_strength(add)
    add("--first-echoes", type=int, metavar="N", help="use only the first N echoes")
    add("--axes", help="the order of an array's axes, such as ky,kz,coil,echo")
    add("--maps", type=Path, metavar="FILE", help="coil sensitivities, in place of ESPIRiT's")
    if mask is not None:  # a verb may have a --mask of its own
        add("--mask", type=Path, metavar="FILE", help=mask)
    add("--voxel-size", metavar="MM", help="the voxel size in mm, such as 0.7,0.7,2")
    add("--interleaved", action="store_true", help="take consecutive readouts as successive echoes")
    add(
        "--bipolar",
        action="store_true",
        help="the even echoes were read out in reverse, but the file does not flag them",
    )
    add(
        "--kspace-centre",
        "--kspace-center",
        metavar="line=N",
        help="the sample, line or partition at k = 0, if the header is wrong",
    )
    add(
        "--traj",
        dest="trajectory",
        type=Path,
        metavar="FILE",
        help="the k-space trajectory of a non-Cartesian scan",
    )
    add(
        "--traj-units",
        dest="trajectory_units",
        choices=("cycles/fov", "cycles/voxel", "radians/voxel"),
        help="the trajectory's units, in which k-space ends at ±N/2, ±0.5 and ±π respectively",
    )
    add("--matrix", help="the image size of a non-Cartesian scan, such as 256,256")
    add("--variable", metavar="NAME", help="the k-space array in a .mat, .h5 or .npz file")
    add(
        "--measurement",
        type=int,
        metavar="N",
        help="which measurement of a twix file to read, counted from 0 (default: the last)",
    )
    add("--repetition", type=int, metavar="N", help="which repetition to read (default: the first)")
    add("--set", type=int, metavar="N", help="which set to read (default: the first)")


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
