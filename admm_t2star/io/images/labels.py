"""What an image's sidecar and name say about it. The sidecar outranks the name."""

import re
from collections.abc import Mapping
from typing import Any

from admm_t2star.io.bids.names import Name

MAGNITUDE, PHASE, REAL, IMAGINARY = "magnitude", "phase", "real", "imaginary"
# dcm2niix adds the whole word to the scanner's letter. Philips also writes M for "modality".
_IN_IMAGE_TYPE = {"PHASE": PHASE, "REAL": REAL, "IMAGINARY": IMAGINARY}
_IN_IMAGE_TYPE |= {"P": PHASE, "R": REAL, "I": IMAGINARY, "MAGNITUDE": MAGNITUDE, "M": MAGNITUDE}
_IN_NAME = {
    MAGNITUDE: r"mag(?:n|nitude)?",
    PHASE: r"ph|pha|phs|phase",
    REAL: r"real",
    IMAGINARY: r"imag(?:inary)?",
}
_ANY_PART = "|".join(_IN_NAME.values())
# dcm2niix appends a letter to a name that is taken, and a trigger time or _Eq_1 after the part.
_ECHO = re.compile(r"(?:^|[_.-])(?:echo[_-]?|e)(\d+)(?=[a-z]?(?:[_.-]|$))")
_OTHER_ENTITY = re.compile(r"(?:^|_)(?:sub|ses|task|acq|rec)-[a-z0-9]+")
_TAIL = r"(?:_t\d+|_eq_\d+)*[a-z]?$"
_COMPUTED_TYPE = re.compile(
    r"\b(?:MAP|FIELDMAPHZ|M[NI]?IP|MINIP|PROJECTION|SWI|SW M|SW P|WATER|FAT|W|F|ADC|SCREEN SAVE)\b"
)
_COMPUTED_NAME = re.compile(r"(?:map|mask|_dseg|_residual|uncertainty|_fieldmaphz|_phasediff)$")
_COMBINATION = re.compile(r"(?<![a-z])(?:rms|rss|sos|mean|avg|average|sum|comb|combined)(?![a-z])")
# dcm2niix adds these copies where slices are unevenly spaced or sheared.
_RESAMPLED = re.compile(r"_(?:Tilt|Eq|Tilt_Eq)_\d+$")
_AUXILIARY = re.compile(
    r"field[ _-]?map|b0[ _-]?map|(?<![a-z])(?:fmap|sbref|magnitude[12])(?![a-z])"
)
_COMPUTED_UNITS = {"hz", "rad/s", "s", "ms", "1/s", "ppm"}

Sidecar = Mapping[str, Any]


def stated_part(sidecar: Sidecar) -> str | None:
    """The part that a sidecar states, if any."""
    if sidecar.get("Units") == "rad":
        return PHASE
    words = _image_type(sidecar).split()
    return next((part for word, part in _IN_IMAGE_TYPE.items() if word in words), None)


def marked_part(stem: str) -> str | None:
    """The part named where BIDS or dcm2niix put it. Elsewhere, the word may be the protocol's."""
    for part, word in _IN_NAME.items():
        last = "ph" if part == PHASE else word
        marks = rf"(?:^|_)part-(?:{word})(?:_|$)|_e\d+_(?:{word}){_TAIL}|(?:^|_)(?:{last}){_TAIL}"
        if re.search(marks, stem.lower()):
            return part
    return None


def mentioned_part(stem: str) -> str | None:
    """The one part that is a word anywhere in the name."""
    found = [
        part
        for part, word in _IN_NAME.items()
        if re.search(rf"(?<![a-z])(?<!in[_-])(?:{word})(?![a-z])", stem.lower())
    ]
    return found[0] if len(found) == 1 else None


def echo_number(stem: str, sidecar: Sidecar) -> int | None:
    if type(stated := sidecar.get("EchoNumber")) is int:
        return stated
    if (name := Name.parse(stem)) and name.get("sub") and (label := name.get("echo")):
        return int(label) if label.isdecimal() else None
    # A BIDS label, as in sub-e01, is no echo number.
    found = _ECHO.findall(_OTHER_ENTITY.sub("", stem.lower()))
    return int(found[-1]) if found else None


def family_name(stem: str) -> str:
    """What the names of one series share: all but the echo and the part."""
    rest = _ECHO.sub("", stem.lower())
    return re.sub(rf"(?:^|[_.-])(?:part-)?(?:{_ANY_PART})(?=[a-z]?(?:[_.-]|$))", "", rest)


def is_computed(stem: str, sidecar: Sidecar) -> bool:
    """Whether this is a map, a mask, a projection or the like, and so no echo."""
    if str(sidecar.get("Units")).lower() in _COMPUTED_UNITS or "MapName" in sidecar:
        return True
    if _COMPUTED_TYPE.search(_image_type(sidecar)):
        return True
    is_described = "ImageType" in sidecar and "EchoTime" in sidecar
    return not is_described and bool(_COMPUTED_NAME.search(stem.lower()))


def is_combination(stem: str, sidecar: Sidecar) -> bool:
    """Whether the image is called a mean, a sum or the like."""
    return bool(_COMBINATION.search(f"{stem} {_image_type(sidecar)}".lower()))


def is_resampled(stem: str) -> bool:
    return bool(_RESAMPLED.search(stem))


def is_auxiliary(name: str) -> bool:
    """Whether this names a field-mapping scan, or the reference image of a time series."""
    return bool(_AUXILIARY.search(name.lower()))


def processing(sidecar: Sidecar) -> frozenset[str]:
    """The words that tell apart the scanner's reconstructions of one scan, such as NORM."""
    words = set(_image_type(sidecar).split()) - {*_IN_IMAGE_TYPE, "ORIGINAL", "PRIMARY", "NONE"}
    if re.match(r"(PU|SC)[:_]", str(sidecar.get("SeriesDescription"))):  # GE's PURE and SCIC
        words.add("NORM")
    return frozenset(words)


def start_time(sidecar: Sidecar) -> float | None:
    """The start of the acquisition, in seconds since midnight."""
    stated = str(sidecar.get("AcquisitionTime", sidecar.get("AcquisitionDateTime")))
    found = re.search(r"(\d\d?):(\d\d?):(\d\d?(?:\.\d+)?)", stated)
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None


def _image_type(sidecar: Sidecar) -> str:
    keys = ("ImageType", "ImageTypeText", "ComplexImageComponent")
    words = re.findall(r"[A-Z0-9]+", " ".join(str(sidecar.get(key, "")) for key in keys).upper())
    text = re.sub(r"\b(IN|OUT|OPP) PHASE\b", r"\1PHASE", " ".join(words))
    return text.replace("PHASE MAP", "PHASE")  # Philips's name for an echo's plain phase
