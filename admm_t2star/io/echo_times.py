"""Echo times as people write them, and the checks that they are plausible."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError
from admm_t2star.io.text import parse_json, read_text

# Bounds on the last echo, in seconds. The first may be as short as it likes.
_LONGEST = 0.5
_SHORTEST = 1e-4

_PER_SECOND = {"s": 1, "sec": 1, "ms": 1e3, "msec": 1e3, "us": 1e6, "usec": 1e6}
_PER_SECOND |= {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6}
_UNIT = "|".join(sorted(_PER_SECOND, key=len, reverse=True))
_VALUE = re.compile(rf"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)({_UNIT})?")
_NAME = rf"(?:tes?|echo[ _-]?times?)[ _]*[(\[]?({_UNIT})?[)\]]?"
_EXAMPLE = "such as 4,9,15ms (units: s, ms, us)"


def parse_echo_times(text: str) -> tuple[float, ...]:
    """Read `--te`, a list with its unit or the path of a text or JSON file, into seconds."""
    if not os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises on a long list)
        times = _from_list(text, None, "--te")
    else:
        path = Path(text)
        content = read_text(path).strip()
        is_json = content.startswith("{") or path.suffix.lower() == ".json"
        times = _from_json(content, path) if is_json else _from_lines(content, path)
    return tuple(checked_echo_times(times).tolist())


def checked_echo_times(
    times: Sequence[float] | np.ndarray, echoes: int | None = None, source: str = "--te"
) -> np.ndarray:
    """`times` in seconds as float64, in their order, if they can belong to `echoes` echoes."""
    try:
        values = np.asarray(times).astype(np.float64, casting="same_kind").ravel()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the echo times of {source} are not real numbers; give seconds"
        ) from error
    if echoes is not None and len(values) != echoes:
        fix = "give one time per echo with --te, or check the order of an array's axes (--axes)"
        if echoes == 1:
            fix = "add --interleaved if consecutive readouts are the echoes, or check --axes"
        raise InputError(
            f"the data have {echoes} echo{'es' * (echoes != 1)} but {source} gives "
            f"{len(values)} echo time{'s' * (len(values) != 1)}; {fix}"
        )
    if not len(values) or not (np.isfinite(values) & (values > 0)).all():
        fault = "must be positive and finite"
    elif values.max() > _LONGEST:
        fault = f"reach {values.max():g} s, which looks like milliseconds given as seconds"
    elif values.max() < _SHORTEST:
        fault = f"end at {values.max() * 1e6:g} µs, which looks like the wrong unit"
    elif len(np.unique(values)) < len(values):
        fault = "contain a duplicate"
    else:
        return values
    raise InputError(f"the echo times of {source} {fault}; give them with --te, {_EXAMPLE}")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().replace("μ", "u").replace("−", "-")


def _from_list(text: str, unit: str | None, source: str) -> list[float]:
    plain = re.sub(r"[\[\]()\"'“”]", " ", _plain(text))
    plain = re.sub(rf"[\s,;]+(?=(?:{_UNIT})\b)", "", plain).strip(" \t\r\n,;")
    if re.search(r"\d,\d", plain):
        if ";" in plain:
            plain = re.sub(r"(?<=\d),(?=\d)", ".", plain)
        elif re.search(r"\w\s+\d", plain):
            raise InputError(
                f"the commas in {source} could be decimal marks or separators; "
                "write decimal points, such as 4.5,9,15ms"
            )
    values = []
    for word in re.split(r"[\s,;]+", plain):
        if not (match := _VALUE.fullmatch(word)):
            raise InputError(
                f"{source} has {word[:60]!r} where a time should be; "
                f"name a file that exists, or give a list {_EXAMPLE}"
            )
        values.append((float(match[1]), match[2]))
    if not any(own for _, own in values[:-1]):
        if unit and values[-1][1] and _PER_SECOND[unit] != _PER_SECOND[values[-1][1]]:
            raise InputError(f"{source} names two units, {unit} and {values[-1][1]}; keep one")
        unit = values[-1][1] or unit
    if unit is None and not all(own for _, own in values):
        raise InputError(f"{source} lacks a unit; put one after the last time, {_EXAMPLE}")
    return [value / _PER_SECOND[own or str(unit)] for value, own in values]


def _from_lines(content: str, path: Path) -> list[float]:
    """One row or one column of times. A heading such as "TE (ms)" may give the unit."""
    unit, rows, has_heading = None, list[str](), False
    for line in _plain(content).splitlines():
        line = line.replace('"', "").strip(" \t,;\x1a")
        if heading := re.match(rf"[#% ]*{_NAME}(?:\s*[:=,;\s]\s*|$)(?=[\[\d.]|$)", line):
            unit, line = heading[1] or unit, line[heading.end() :]
            has_heading = True
        # A missing first value must not pass for a comment or a title: it would lose an echo.
        is_missing = re.fullmatch(r"#?n/?a|nan|null|inf(inity)?|#\S+[!?]", line)
        line = line if is_missing else re.split("[#%]", line)[0].strip()
        is_title = line[:1].isalpha() and not (rows or has_heading or is_missing)
        if is_title and (named := re.search(rf"(?:[(\[]|\bin |^)({_UNIT})(?:[)\]]|$)", line)):
            unit = named[1]
        if line and not is_title:
            rows.append(line)
    if not rows:
        raise InputError(f"{path.name} holds no echo times; write a list {_EXAMPLE}")
    if len(rows) > 1 and any(re.search(r"\w\s*[;\s,]\s*\d", row) for row in rows):
        raise InputError(
            f"{path.name} has several columns, or decimal commas; "
            "keep one row or one column of times, with decimal points"
        )
    return _from_list("\n".join(rows), unit, path.name)


def _from_json(content: str, path: Path) -> list[float]:
    document, unit = parse_json(content, path), None
    if isinstance(document, dict):
        entries = {_plain(key).strip(): value for key, value in document.items()}
        names = [match for key in entries if (match := re.fullmatch(_NAME, key))]
        if len(names) != 1:
            raise InputError(f'{path.name} needs one list of times, such as "EchoTime", in seconds')
        document, unit = entries[names[0][0]], names[0][1]
        # In a BIDS sidecar "Units" describes the image, and EchoTime is in seconds.
        stated = _plain(str(entries.get("unit", entries.get("units"))))
        if unit is None and stated in _PER_SECOND:
            unit = stated
        elif unit is None and names[0][0].startswith("echotime"):
            unit = "s"
    items = document if isinstance(document, list) else [document]
    return _from_list(";".join(map(str, items)), unit, path.name)
