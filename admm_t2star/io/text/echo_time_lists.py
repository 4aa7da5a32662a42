"""A list of times with their unit."""

import re

from admm_t2star.errors import InputError
from admm_t2star.io.text.files import plain

PER_SECOND = {"s": 1, "sec": 1, "ms": 1e3, "msec": 1e3, "us": 1e6, "usec": 1e6}
PER_SECOND |= {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6}
UNIT = "|".join(sorted(PER_SECOND, key=len, reverse=True))
_VALUE = re.compile(rf"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)({UNIT})?")
# What a heading or a key may call the echo times. Its one group is the unit.
NAME = rf"(?:tes?|echo[ _.-]?times?|t_?echo)[ _./]*(?:\(te\) *)?[(\[]?(?:in[ _])?({UNIT})?[)\]]?"
EXAMPLE = "such as 4,9,15ms (units: s, ms, us)"


def from_list(text: str, unit: str | None, source: str, advice: str = "write") -> list[float]:
    """Seconds, from a list such as "4, 9, 15 ms". `unit` applies to times without their own."""
    tidy = re.sub(r"[\[\]()\"'“”]", " ", plain(text))
    tidy = re.sub(rf"[\s,;]+(?=(?:{UNIT})\b)", "", tidy).strip(" \t\r\n,;")
    if re.search(r"\d,\d", tidy):
        if ";" in tidy:
            tidy = re.sub(r"(?<=\d),(?=\d)", ".", tidy)
        elif re.search(r"\w\s+\d", tidy):
            raise InputError(
                f"the commas in {source} could be decimal marks or separators; "
                "write decimal points, such as 4.5,9,15ms"
            )
    values = []
    for word in re.split(r"[\s,;]+", tidy):
        if not (match := _VALUE.fullmatch(word)):
            raise InputError(
                f"{source} has {word[:60]!r} where a time should be; {advice} a list {EXAMPLE}"
            )
        values.append((float(match[1]), match[2]))
    if not any(own for _, own in values[:-1]):
        if unit and values[-1][1] and PER_SECOND[unit] != PER_SECOND[values[-1][1]]:
            raise InputError(f"{source} names two units, {unit} and {values[-1][1]}; keep one")
        unit = values[-1][1] or unit
    if unit is None and not all(own for _, own in values):
        raise InputError(f"{source} lacks a unit; put one after the last time, {EXAMPLE}")
    return [value / PER_SECOND[own or str(unit)] for value, own in values]


def unit_in_name(name: re.Match[str]) -> str | None:
    """The unit that a match of `NAME` states. BIDS gives its EchoTime in seconds."""
    return name[1] or ("s" if name[0].startswith("echotime") else None)
