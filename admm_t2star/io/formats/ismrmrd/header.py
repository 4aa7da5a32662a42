"""The few fields of an ISMRMRD XML header that matter here, from any version of the schema."""

import math
from dataclasses import dataclass
from xml.etree import ElementTree

from admm_t2star.errors import InputError
from admm_t2star.io.formats.encoded_space import EncodedSpace


@dataclass(frozen=True)
class Header:
    """A parsed header.

    Attributes:
        encodings: One per encoding space.
        centres: For each of them, the counters of the central line and partition.
        trajectories: For each of them, the schema's name, such as "cartesian".
        echo_times: Seconds.
    """

    encodings: list[EncodedSpace]
    centres: list[tuple[int, int]]
    trajectories: list[str]
    echo_times: list[float] | None
    vendor: str


def parse_header(xml: str) -> Header:
    if "<!ENTITY" in xml:
        raise InputError(
            "the ISMRMRD header declares XML entities, which are not read; remove them"
        )
    root = ElementTree.fromstring(xml.strip("\0\ufeff \r\n\t"))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    spaces = root.findall("encoding")
    encodings = [_encoding(space) for space in spaces]
    times = [float(te.text) / 1e3 for te in root.findall("sequenceParameters/TE") if te.text]
    return Header(
        encodings=encodings,
        centres=[
            (_centre(space, 1, encoding), _centre(space, 2, encoding))
            for space, encoding in zip(spaces, encodings, strict=True)
        ],
        trajectories=[(space.findtext("trajectory") or "cartesian").strip() for space in spaces],
        echo_times=times or None,
        vendor=root.findtext("acquisitionSystemInformation/systemVendor") or "",
    )


def _encoding(space: ElementTree.Element) -> EncodedSpace:
    def triple(path: str, default: tuple[float, ...]) -> tuple[float, ...]:
        found = [float(space.findtext(f"{path}/{axis}") or 0) for axis in "xyz"]
        return tuple(n if 0 < n < math.inf else d for n, d in zip(found, default, strict=True))

    matrix = triple("encodedSpace/matrixSize", (0, 1, 1))
    recon_matrix = triple("reconSpace/matrixSize", matrix)
    fov = triple("encodedSpace/fieldOfView_mm", (0, 0, 0))
    recon_fov, known = triple("reconSpace/fieldOfView_mm", fov), all(fov)
    for axis in range(3):
        if not fov[axis]:  # without a field of view, take the voxels of both spaces as equal
            fov = (*fov[:axis], matrix[axis], *fov[axis + 1 :])
            recon_fov = (*recon_fov[:axis], recon_matrix[axis], *recon_fov[axis + 1 :])
    return EncodedSpace(
        tuple(map(int, matrix)), fov, tuple(map(int, recon_matrix)), recon_fov, known
    )


def _centre(space: ElementTree.Element, axis: int, encoding: EncodedSpace) -> int:
    text = space.findtext(f"encodingLimits/kspace_encoding_step_{axis}/center")
    return int(text) if text else encoding.matrix[axis] // 2
