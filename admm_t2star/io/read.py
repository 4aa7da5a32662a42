"""Reads any supported file into a `Scan`."""

from pathlib import Path

import numpy as np

from admm_t2star.data.findings import Findings
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError
from admm_t2star.io.adjust import finished
from admm_t2star.io.arrays.find_in_file import read_array_scan
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.bart import BART
from admm_t2star.io.formats.detect import open_arrays, open_kspace
from admm_t2star.io.formats.lazy_array import numeric
from admm_t2star.io.formats.raw_file import RawFile
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.pulseq.place import placed_by_sequence
from admm_t2star.io.readouts.assemble import assemble

_NO_OPTIONS = ReadOptions()
_SCANNER_FORMATS = ("ISMRMRD", "Siemens twix")


def read_scan(path: Path, options: ReadOptions = _NO_OPTIONS) -> Scan:
    """Open a k-space file, whose format is told from its content. The samples stay on disk."""
    path = Path(path).absolute()  # later passes must survive a change of directory
    if options.seq is None:
        options.refuse("seq_axes", because="no sequence is given with --seq")
    findings = Findings()
    with reading(path):
        file = open_kspace(path, options, findings)
        if isinstance(file, RawFile):
            if options.seq is not None:
                file = placed_by_sequence(file, options, findings)
            return finished(assemble(file, options, findings), options, findings)
        return finished(read_array_scan(file, options, findings), options, findings)


def require_mappable(scan: Scan) -> None:
    """Refuse a scan that can be described but not mapped."""
    if scan.echoes < 2:
        fix = "if the array holds more, name its echo axis with --axes"
        if "seq" in scan.overrides:
            fix = "play a sequence with several echo times"
        elif scan.format in _SCANNER_FORMATS:
            fix = (
                "for a Pulseq scan give --seq; else, if consecutive readouts are the echoes, give "
                "--te 4,9,15ms with --interleaved, and --bipolar if even echoes are reversed"
            )
        raise InputError(f"the scan has one echo, and R2* needs at least two; {fix}")
    if scan.echo_times is None:
        raise InputError(
            f"the input gives no times for its {scan.echoes} echoes; give them with --te, "
            "such as --te 4,9,15ms"
        )


def read_array(path: Path, variable: str | None = None) -> np.ndarray:
    """A small array from any array format or NIfTI, with the axes that its author saw.

    NaN, which some tools write outside a mask, is read as 0.
    """
    file = open_arrays(Path(path))
    array = numeric(file.get(variable), repr(variable)) if variable else file.only("mask")
    if file.format == BART:  # it pads every array to 16 dimensions, and stores reals as complex
        used = max((axis + 1 for axis, size in enumerate(array.shape) if size > 1), default=1)
        array = array.keeping(range(used))
    values = array.whole()
    values = np.where(np.isnan(values), values.dtype.type(0), values)
    return values.real if file.format == BART and not values.imag.any() else values
