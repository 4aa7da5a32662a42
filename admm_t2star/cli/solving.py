"""The flags that say how slices are solved."""

from typing import Any

METHODS = ("unrolled", "joint", "decoupled", "model-based")


def add_solving(add: Any) -> None:
    add("--prior", metavar="MODULE.CLASS", help="allow the weights file to import this prior")
    add("--tolerance", type=float, help="of the exact methods (default 0.0002)")
    add("--max-iterations", type=int, metavar="N", help="of the exact methods (default 200)")
    add("--crop", type=float, help="ESPIRiT support threshold; 0 keeps all (default 0.8)")
    add(
        "--retained-signal",
        type=float,
        metavar="F",
        help="in coil compression (default 0.998; exact 0.9995)",
    )
    add("--device", help="cpu (default), cuda or auto")
    add("--scheduler", metavar="ADDRESS", help="send slices to this Dask cluster")
