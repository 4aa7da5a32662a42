"""The text header of one Siemens measurement."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from twixtools.twixprot import parse_ascconv

from admm_t2star.data import limits
from admm_t2star.io.faults import damaged
from admm_t2star.io.formats.encoded_space import EncodedSpace
from admm_t2star.io.text.field_strength import stated_frequency

_THREE_D = 4
_CARTESIAN = 1
_EPI = 4
# By `ucRefScanMode`: integrated lines, and a GRE, prescan, EPI or TSE of its own.
_EMBEDDED = {2: True, 4: False, 8: False, 256: False, 512: False}
_WANTED = re.compile(
    r"^(?:alTE|lContrasts|tSequenceFileName|sKSpace\.|sSliceArray\.asSlice\[0\]|"
    r"ucSequenceType|sPat\.ucRefScanMode|sSliceAcceleration\.lMultiBandFactor|"
    r"sTXSPEC\.asNucleusInfo\[0\]\.lFrequency|sProtConsistencyInfo\.flNominalB0|"
    r"sRXSPEC\.alDwellTime)(?:[\w.]|\[\d{1,3}\])*[ \t]*=[ \t]*\S+",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Header:
    """What the header says, in seconds, microseconds of dwell time, millimetres and MHz."""

    space: EncodedSpace
    echo_times: list[float] | None
    dwell: float
    is_cartesian: bool
    is_pulseq: bool
    signature: str | None
    is_epi: bool
    is_multiband: bool
    embedded_reference: bool | None
    frequency: float | None


def read_header(file: IO[bytes], start: int, path: Path) -> Header:
    sections = _sections(file, start, path)
    if "MeasYaps" not in sections:
        raise damaged(path, "its header has no MeasYaps section")
    # Only these lines go to the parser, which builds a list as long as any index it meets.
    yaps = parse_ascconv("".join(f"{line}\n" for line in _WANTED.findall(sections["MeasYaps"])))
    stated = re.search(
        r'"flReadoutOSFactor">\s*\{\s*(?:<Precision>\s*\d+\s*)?(\d+\.?\d*)',
        sections.get("Dicom", "") + sections.get("Meas", ""),
    )
    signature = re.search(
        r'"tSequenceVariant">\s*\{\s*"([0-9a-f]{32})"', "".join(sections.values())
    )
    times = yaps.get("alTE", [])[: yaps.get("lContrasts", 1)]
    is_pulseq = "pulseq" in str(yaps.get("tSequenceFileName")).lower()
    return Header(
        space=_space(yaps, (float(stated[1]) if stated else 0) or 2),
        echo_times=None if is_pulseq else [(time or 0) / 1e6 for time in times] or None,
        dwell=(yaps.get("sRXSPEC", {}).get("alDwellTime", [0])[0] or 0) / 1e3,
        is_cartesian=yaps.get("sKSpace", {}).get("ucTrajectory", _CARTESIAN) == _CARTESIAN,
        is_pulseq=is_pulseq,
        signature=signature[1] if signature else None,
        is_epi=yaps.get("ucSequenceType") == _EPI and not is_pulseq,
        is_multiband=yaps.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1,
        embedded_reference=_EMBEDDED.get(yaps.get("sPat", {}).get("ucRefScanMode")),
        frequency=_frequency(yaps),
    )


def _frequency(yaps: dict[str, Any]) -> float | None:
    hertz = yaps.get("sTXSPEC", {}).get("asNucleusInfo", [{}])[0].get("lFrequency")
    tesla = yaps.get("sProtConsistencyInfo", {}).get("flNominalB0")
    return stated_frequency(hertz, tesla, unit=1e-6)


def _sections(file: IO[bytes], start: int, path: Path) -> dict[str, str]:
    file.seek(start)
    length, count = struct.unpack("<II", file.read(8))
    if not 8 <= length <= limits.MAX_TEXT_BYTES:
        raise damaged(path, f"its header claims {length} bytes")
    text, sections, position = file.read(length - 8), {}, 0
    for _ in range(min(count, 64)):
        end = text.index(b"\0", position)
        (size,) = struct.unpack_from("<I", text, end + 1)
        name, position = text[position:end].decode("latin-1"), end + 5 + size
        sections[name] = text[end + 5 : position].decode("latin-1")
    return sections


def _space(yaps: dict[str, Any], readout_oversampling: float) -> EncodedSpace:
    kspace = yaps.get("sKSpace", {})
    slab = yaps.get("sSliceArray", {}).get("asSlice", [{}])[0]
    base = kspace.get("lBaseResolution", 1)
    lines = kspace.get("lPhaseEncodingLines", base)
    is_3d = kspace.get("ucDimension") == _THREE_D
    partitions = kspace.get("lPartitions", 1) if is_3d else 1
    images = kspace.get("lImagesPerSlab", partitions) if is_3d else 1
    fov = tuple(float(slab.get(name, 0)) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    known = all(size > 0 for size in fov)
    if not known:
        fov = (base, lines, images)
    oversampling = (
        readout_oversampling,
        1 + kspace.get("dPhaseOversamplingForDialog", 0),
        1 + kspace.get("dSliceOversamplingForDialog", 0) * is_3d,
    )
    return EncodedSpace(
        matrix=(round(base * readout_oversampling), lines, partitions),
        fov=tuple(size * factor for size, factor in zip(fov, oversampling, strict=True)),
        recon_matrix=(base, max(round(base * fov[1] / fov[0]), 1), images),
        recon_fov=fov,
        in_millimetres=known,
    )
