"""Echo times in a file: text, a table, JSON, or an array file such as SEPIA's header."""

import re
from pathlib import Path

from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading
from admm_t2star.io.formats.detect import open_arrays
from admm_t2star.io.text.echo_time_lists import (
    EXAMPLE,
    NAME,
    PER_SECOND,
    UNIT,
    from_list,
    plain,
    unit_in_name,
)
from admm_t2star.io.text.echo_time_tables import from_rows, from_table
from admm_t2star.io.text.files import parse_json, read_text

_ARRAY_FILES = (b"MATLAB", b"\x93NUMPY", b"\x89HDF", b"PK\x03\x04")


def from_file(path: Path) -> list[float]:
    """In seconds."""
    with reading(path), path.open("rb") as file:
        start = file.read(8)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path.name} is a spreadsheet; save it as CSV")
    if start.startswith(_ARRAY_FILES):
        return _from_arrays(path)
    content = read_text(path).strip(" \r\n")
    if re.match(r"\s*(\[\s*)?\{", content) or path.suffix.lower() == ".json":
        return _from_json(content, path)
    text = plain(content)
    return from_table(text, path.name) or _from_lines(_assignment(text) or text, path)


def _from_arrays(path: Path) -> list[float]:
    """In seconds, as SEPIA keeps them, unless their name says otherwise."""
    file = open_arrays(path)
    named = {key: re.fullmatch(NAME, plain(key.rpartition("/")[2])) for key in file.arrays}
    keys = [key for key in named if named[key]] or [key for key in named if not key]
    if len(keys) != 1:
        raise InputError(
            f"{path.name} holds {file.listing()}; it needs one array named TE, in seconds"
        )
    values, name = file.get(keys[0]).whole(), named[keys[0]]
    if values.dtype.kind not in "iuf" or values.size != max(values.shape, default=1):
        raise InputError(
            f"the echo times of {path.name} are not a row of numbers; save them as one"
        )
    return [time / PER_SECOND[(name and name[1]) or "s"] for time in values.ravel().tolist()]


def _assignment(text: str) -> str | None:
    """The line that sets TE, if other lines set other things."""
    lines = [line for line in text.splitlines() if re.match(r"\s*[a-z][^=:]*[=:]\s*\S", line)]
    own = [line for line in lines if re.match(rf"\s*{NAME}\s*[=:]", line)]
    if len(own) != 1 or len(lines) < 2:
        return None
    # Its values may go on in the lines below.
    rest = text[text.index(own[0]) + len(own[0]) :]
    rest = re.split(r"[\r\n]\s*[a-z][^=:\r\n]*[=:]", rest)[0]
    return " ".join(re.split("[#%]", line)[0] for line in (own[0] + rest).splitlines())


def _from_lines(content: str, path: Path) -> list[float]:
    """One row or one column of times. A heading such as "TE (ms)" may give the unit."""
    unit, rows, has_heading = None, list[str](), False
    for line in content.splitlines():
        line = line.replace('"', "").strip(" \t,;\x1a")
        if heading := re.match(rf"[#% ]*{NAME}(?:\s*[:=,;\s]\s*|$)(?=[\[\d.]|$)", line):
            unit, line = unit_in_name(heading) or unit, line[heading.end() :]
            has_heading = True
        # A missing first value must not pass for a comment or a title: it would lose an echo.
        is_missing = re.fullmatch(r"#?n/?a|nan|null|inf(inity)?|#\S+[!?]", line)
        line = line if is_missing else re.split("[#%]", line)[0].strip()
        is_title = line[:1].isalpha() and not (rows or has_heading or is_missing)
        if is_title and (named := re.search(rf"(?:[(\[]|\bin |^)({UNIT})(?:[)\]]|$)", line)):
            unit = named[1]
        if line and not is_title:
            rows.append(line)
    if not rows:
        raise InputError(f"{path.name} holds no echo times; write a list {EXAMPLE}")
    if len(rows) > 1 and any(re.search(r"\w\s*[;\s,]\s*\d", row) for row in rows):
        raise InputError(
            f"{path.name} has several columns, or decimal commas; "
            "keep one row or one column of times with decimal points, or head theirs 'TE (ms)'"
        )
    return from_list("\n".join(rows), unit, path.name)


def _from_json(content: str, path: Path) -> list[float]:
    document, unit = parse_json(content, path), None
    if isinstance(document, list) and document and all(isinstance(x, dict) for x in document):
        rows = [
            list(document[0]),
            *([record.get(key, "") for key in document[0]] for record in document),
        ]
        cells = [[plain(str(cell)) for cell in row] for row in rows if row]
        if (times := from_rows([[*row, "-"] for row in cells], path.name)) is not None:
            return times
    if isinstance(document, dict):
        entries = {plain(key).strip(): value for key, value in document.items()}
        names = [match for key in entries if (match := re.fullmatch(NAME, key))]
        if len(names) != 1:
            raise InputError(f'{path.name} needs one list of times, such as "EchoTime", in seconds')
        document, unit = entries[names[0][0]], names[0][1]
        # In a BIDS sidecar "Units" describes the image, and EchoTime is in seconds.
        stated = plain(str(entries.get("unit", entries.get("units"))))
        if unit is None and stated in PER_SECOND:
            unit = stated
        unit = unit or unit_in_name(names[0])
    items = document if isinstance(document, list) else [document]
    return from_list(";".join(map(str, items)), unit, path.name)
