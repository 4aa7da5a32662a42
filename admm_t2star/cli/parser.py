"""The verbs and their flags. An option that is not given is absent, so defaults stand once."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from admm_t2star._version import __version__
from admm_t2star.errors import InputError

_WEIGHTS = {
    "lambda1": ("--lambda1", "λ1, sparsity of the echoes"),
    "lambda2": ("--lambda2", "λ2, sparsity of log S0"),
    "lambda3": ("--lambda3", "λ3, sparsity of R2*"),
    "lam": ("--lambda", "λ, weight of the decay model"),
    "rho": ("--rho", "ρ, the ADMM penalty"),
}
_TE_HELP = "echo times with a unit, such as 4,9,15ms; or a text or JSON file of them"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would stop working whenever a later release adds a flag.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="admm-t2star", description="T2*/R2* maps from undersampled MRI.")
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True)
    for add in (_recon, _train, _fit, _info, _simulate, _demo):
        summary = add.__doc__
        add(verbs.add_parser(add.__name__[1:], help=summary, description=summary))
    if arguments and arguments[0] in verbs.choices:
        # Lets files and overrides stand on either side of the flags.
        start = argparse.Namespace(verb=arguments[0])
        return verbs.choices[arguments[0]].parse_intermixed_args(arguments[1:], start)
    return parser.parse_args(arguments)


def _recon(parser: argparse.ArgumentParser) -> None:
    """Reconstruct maps from a k-space file."""
    parser.add_argument("input", type=Path, help="ISMRMRD, twix, .cfl, .mat, .h5, .npz or .npy")
    _output(parser, subject=True)
    add = parser.add_argument
    add("--echoes", dest="keep_echoes", action="store_true", help="also write magnitude and phase")
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=("unrolled", "joint", "decoupled", "model-based", "reference"),
        help="default: unrolled, or reference for a fully sampled scan",
    )
    add("--weights", type=Path, metavar="FILE", help="from `train` (default: the shipped weights)")
    add("--prior", metavar="MODULE.CLASS", help="allow the weights file to import this prior")
    _weights(add, *_WEIGHTS)
    add("--tolerance", type=float, help="of the exact methods (default 0.0002)")
    add("--max-iterations", type=int, metavar="N", help="of the exact methods (default 200)")
    add("--crop", type=float, help="ESPIRiT support threshold; 0 keeps all (default 0.8)")
    add(
        "--retained-signal",
        type=float,
        metavar="F",
        help="in coil compression (default 0.995; exact 0.9995)",
    )
    add("--device", help="cpu (default), cuda or auto")
    add("--scheduler", metavar="ADDRESS", help="send slices to this Dask cluster")
    _reading(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    """Tune the weights on fully sampled scans, or on the simulator."""
    add = parser.add_argument
    add("items", nargs="*", default=[], metavar="SCAN|KEY=VALUE", help="files and Hydra overrides")
    _output(parser, default=Path("outputs/train"))
    add("--rate", type=float, help="sampling rate to tune for (default 0.1)")
    add("--self-supervised", action="store_true", help="tune from undersampled scans alone")
    add("--tissue-mask", type=Path, metavar="FILE", help="where the error counts (default: found)")
    add("--weights", dest="start", type=Path, metavar="FILE", help="start from these weights")
    add("--config-dir", type=Path, metavar="DIR", help="further Hydra config groups")
    _reading(parser, mask="sampling mask to tune for, in place of drawn ones")


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit maps to NIfTI echoes that are already reconstructed."""
    parser.add_argument("inputs", nargs="+", type=Path, help="a 4D file, or dcm2niix's files")
    _output(parser, subject=True)
    parser.add_argument("--te", help=_TE_HELP)
    _weights(parser.add_argument, "lambda2", "lambda3")


def _info(parser: argparse.ArgumentParser) -> None:
    """Print what is understood of a k-space file."""
    parser.add_argument("input", type=Path)
    _reading(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    """Write a phantom scan and its truth."""
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help=".npz, or .h5 for ISMRMRD")
    add("--overwrite", action="store_true", default=False, help="replace earlier results")
    _phantom(parser, "such as 256x256, or 320x320x280 with the readout first")
    add("--protocol", type=int, choices=(1, 2), help="the paper's 6 echoes (default) or its 4")
    add("--te", help=_TE_HELP)
    add("--noise", type=float, help="of one sample, beside tissue of 1 (default 0.02)")
    add("--d-min", type=float, help="least distance between samples (default 2)")
    add("--calibration", type=int, metavar="N", help="side of the full centre (default 24)")
    add("--pattern", choices=("complementary", "independent", "fixed"), help="across echoes")
    add("--variable-density", action="store_true", help="sample more densely near the centre")
    add("--fat", action="store_true", help="put fat in the scalp")
    add("--bipolar-offsets", action="store_true", help="opposite phase errors in odd, even echoes")


def _demo(parser: argparse.ArgumentParser) -> None:
    """Simulate a slice, reconstruct it, and show the errors."""
    _output(parser)
    _phantom(parser, "of the slice (default 192x192)")


def _output(
    parser: argparse.ArgumentParser, subject: bool = False, default: Path | None = None
) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", default=default, required=default is None)
    add("--overwrite", action="store_true", default=False, help="replace earlier results")
    if subject:
        add("--subject", metavar="LABEL", default=None, help="lay out a BIDS derivative")


def _weights(add: Any, *names: str) -> None:
    for name in names:
        add(_WEIGHTS[name][0], dest=name, type=float, metavar="X", help=_WEIGHTS[name][1])


def _phantom(parser: argparse.ArgumentParser, size: str) -> None:
    parser.add_argument("--size", help=size)
    parser.add_argument("--rate", type=float, help="sampled fraction (default 0.1)")
    parser.add_argument("--coils", type=int, metavar="N", help="default 16")
    parser.add_argument("--seed", type=int, metavar="N", help="default 0")


def _reading(
    parser: argparse.ArgumentParser, mask: str = "samples outside it are left out"
) -> None:
    add = parser.add_argument_group("what the file lacks or gets wrong").add_argument
    add("--te", help=_TE_HELP)
    add("--first-echoes", type=int, metavar="N", help="leave out the echoes after the earliest N")
    add("--axes", help="of an array, such as ky,kz,coil,echo")
    add("--maps", type=Path, metavar="FILE", help="coil sensitivities, in place of ESPIRiT's")
    add("--mask", type=Path, metavar="FILE", help=mask)
    add("--voxel-size", metavar="MM", help="such as 0.7,0.7,2")
    add("--interleaved", action="store_true", help="consecutive readouts are the echoes")
    add("--bipolar", action="store_true", help="even echoes are reversed but not flagged")
    add("--traj", dest="trajectory", type=Path, metavar="FILE", help="non-Cartesian positions")
    add(
        "--traj-units",
        dest="trajectory_units",
        choices=("cycles/fov", "cycles/voxel", "radians/voxel"),
        help="reaching ±N/2, ±0.5 and ±π",
    )
    add("--matrix", help="image size of non-Cartesian data, such as 256,256")
    add("--variable", metavar="NAME", help="the k-space array in a .mat, .h5 or .npz file")
    add("--measurement", type=int, metavar="N", help="from 0 (default: the last)")
    add("--repetition", type=int, metavar="N", help="default: the first")
    add("--set", type=int, metavar="N", help="default: the first")
