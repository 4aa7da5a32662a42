"""The few fields of an ISMRMRD XML header that matter here, from any version of the schema."""

import math
import re
from dataclasses import dataclass
from xml.etree import ElementTree

from admm_t2star.errors import InputError
from admm_t2star.io.formats.raw_file import EncodedSpace, number, stated_acquisition
from admm_t2star.io.text.field_strength import stated_frequency

_EMBEDDED = {"embedded": True, "separate": False, "external": False}
# As a word of its own, or as in "ConventionalEPI".
_EPI = re.compile(r"(?<![A-Z])EPI(?![A-Z])|(?<![A-Za-z])(?:[Ee]pi(?![a-z])|ep[23]d)")


@dataclass(frozen=True)
class Header:
    """A parsed header.

    Attributes:
        encodings: One per encoding space.
        centres: For each of them, the counters of the central line and partition.
        trajectories: For each of them, the schema's name, such as "cartesian" or "epi".
        embedded_references: For each of them, whether reference lines belong to the echoes.
        echo_times: Seconds.
        frequency: The imaging frequency in MHz.
        acquisition: As in `Scan`.
    """

    encodings: list[EncodedSpace]
    centres: list[tuple[int, int]]
    trajectories: list[str]
    embedded_references: list[bool | None]
    echo_times: list[float] | None
    is_siemens: bool
    is_multiband: bool
    frequency: float | None
    acquisition: dict[str, float]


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
    is_siemens = "siemens" in _word(root, "acquisitionSystemInformation/systemVendor")
    hertz = _word(root, "experimentalConditions/H1resonanceFrequency_Hz")
    tesla = _word(root, "acquisitionSystemInformation/systemFieldStrength_T")
    return Header(
        encodings=encodings,
        centres=[
            (_centre(space, 1, encoding), _centre(space, 2, encoding))
            for space, encoding in zip(spaces, encodings, strict=True)
        ],
        trajectories=[_trajectory(root, space) for space in spaces],
        embedded_references=[
            _EMBEDDED.get(_word(space, "parallelImaging/calibrationMode")) for space in spaces
        ],
        echo_times=_echo_times(root, is_siemens=is_siemens) or None,
        is_siemens=is_siemens,
        is_multiband=_is_multiband(root),
        frequency=stated_frequency(hertz, tesla, unit=1e-6),
        acquisition=stated_acquisition(
            hertz,
            tesla,
            RepetitionTimeExcitation=number(_word(root, "sequenceParameters/TR")) / 1e3,
            FlipAngle=_word(root, "sequenceParameters/flipAngle_deg"),
        ),
    )


def _word(element: ElementTree.Element, path: str) -> str:
    return (element.findtext(path) or "").strip().lower()


def _echo_times(root: ElementTree.Element, *, is_siemens: bool) -> list[float]:
    """The played echo times in seconds. Siemens pads them with zeros or with older times."""
    times = [float(te.text) / 1e3 for te in root.findall("sequenceParameters/TE") if te.text]
    while times and not times[-1]:
        times.pop()
    last = _word(root, "encoding/encodingLimits/contrast/maximum")
    return times[: int(last) + 1] if is_siemens and last.isdecimal() and int(last) else times


def _trajectory(root: ElementTree.Element, space: ElementTree.Element) -> str:
    """The kind of trajectory. Converters call EPI Cartesian, and name it in other fields."""
    names = (
        space.findtext("trajectoryDescription/identifier"),
        root.findtext("sequenceParameters/sequence_type"),
    )
    if any(_EPI.search(name or "") for name in names):
        return "epi"
    return _word(space, "trajectory") or "cartesian"


def _is_multiband(root: ElementTree.Element) -> bool:
    """Whether slices were excited together. Older converters say so in a user parameter."""
    factors = [element.text for element in root.iter("multiband_factor")]
    for parameter in (*root.iter("userParameterLong"), *root.iter("userParameterDouble")):
        if re.fullmatch("l?(multi_?band|mb|sms)_?factor", _word(parameter, "name")):
            factors.append(parameter.findtext("value"))
    return any(float(factor or 1) > 1 for factor in factors)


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
