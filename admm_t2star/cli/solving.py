"""The flags that say how slices are solved."""

from typing import Any

METHODS = ("unrolled", "joint", "decoupled", "model-based")


def add_solving(add: Any) -> None:
    add(
        "--prior",
        metavar="MODULE.CLASS",
        help="allow the weights file to import this class of yours",
    )
    add(
        "--tolerance",
        type=float,
        help="the residual at which joint, decoupled and model-based stop (default 0.0002)",
    )
    add(
        "--max-iterations",
        type=int,
        metavar="N",
        help="the iteration limit of those three methods (default 200)",
    )
    add(
        "--crop",
        type=float,
        help="leave out voxels whose ESPIRiT eigenvalue is below this; 0 keeps all (default 0.8)",
    )
    add(
        "--retained-signal",
        type=float,
        metavar="F",
        help="the fraction of the signal's energy that coil compression keeps (default 0.998, or "
        "0.9995 for joint, decoupled and model-based)",
    )
    add("--device", help="where to compute: cpu (default), cuda or auto")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="solve the slices on the Dask cluster at this address",
    )
