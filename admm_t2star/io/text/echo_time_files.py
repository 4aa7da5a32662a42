"""Echo times in a file: text, a table, JSON, or an array file such as SEPIA's header."""

import re
from itertools import zip_longest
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
    unit_in_name,
)
from admm_t2star.io.text.files import (
    DELIMITERS,
    Rows,
    parse_json,
    plain,
    read_text,
    record_rows,
    refuse_spreadsheet,
    table_rows,
)

_ARRAY_FILES = (b"MATLAB", b"\x93NUMPY", b"\x89HDF", b"PK\x03\x04")
_ECHO = re.compile(r"(echo(es)?|contrast)[ _-]?(n|no|nr|num|number|index|id|#)?\.?")
_NUMBERED = re.compile(rf"(?:te|echo[ _-]?time)[ _]?\d+[ _]*[(\[]?({UNIT})?[)\]]?")
_NUMBER = re.compile(r"[+-]?[.,]?\d")
# Spaces between columns, but not those within "echo time (ms)" or "4.5 ms".
_GAP = re.compile(rf"(?<!\bin)(?<![\s#%])\s+(?![(\[\s]|(?:in|times?|no|number|{UNIT})\b)")


def from_file(path: Path) -> list[float]:
    """The echo times in seconds. The content decides how the file is read."""
    with reading(path), path.open("rb") as file:
        start = file.read(8)
    refuse_spreadsheet(path)
    if start.startswith(_ARRAY_FILES):
        return _from_arrays(path)
    content = read_text(path).strip(" \r\n")
    if re.match(r"\s*(\[\s*)?\{", content) or path.suffix.lower() == ".json":
        return _from_json(content, path)
    text = plain(content)
    return _from_table(text, path.name) or _from_lines(_assignment(text) or text, path)


def _from_arrays(path: Path) -> list[float]:
    """The array named TE, in seconds as SEPIA keeps it, unless its name says otherwise."""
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
    # A table needs two columns, so one is added to records that have a single key.
    rows = [[*map(plain, row), "-"] for row in record_rows(document)]
    if (times := _from_rows(rows, path.name)) is not None:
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


def _from_table(text: str, source: str) -> list[float] | None:
    """The times in a table with other columns or rows too; None if the `plain` text is none."""
    for delimiter in DELIMITERS:
        rows = table_rows(text.splitlines(), _GAP if delimiter == " " else delimiter)
        if (times := _from_rows(rows, source)) is not None:
            return times
        if delimiter != " " and (times := _from_labelled_row(rows, source)):
            return times
    return None


def _from_rows(rows: Rows, source: str) -> list[float] | None:
    """The column under a heading such as "TE (ms)", or the row under TE1, TE2 and so on."""
    for start, heading in enumerate(rows):
        body = [row for row in rows[start + 1 :] if not row[0].startswith(("#", "%"))]
        body = [row for row in body if row != heading]
        if sum(map(bool, heading)) < 2 or not body or any(map(_NUMBER.match, heading)):
            continue
        cells = [cell.lstrip("#% ") for cell in heading]
        named = {i: found for i, cell in enumerate(cells) if (found := re.fullmatch(NAME, cell))}
        if named:
            times = [
                _column(body, cells, i, unit_in_name(name), source) for i, name in named.items()
            ]
            if any(
                len(t) != len(times[0]) or abs(t[-1] / (times[0][-1] or 1) - 1) > 0.01
                for t in times[1:]
            ):
                raise InputError(f"{source} has several columns of different echo times; keep one")
            return times[0]
        wide = {i: found for i, cell in enumerate(cells) if (found := _NUMBERED.fullmatch(cell))}
        if len(wide) > 1 and len(body) == 1:
            return [t for i, name in wide.items() for t in _column(body, cells, i, name[1], source)]
    return None


def _from_labelled_row(rows: Rows, source: str) -> list[float] | None:
    """A table on its side, or a list of parameters of which TE is one."""
    labelled = [row for row in rows if re.fullmatch(NAME, row[0]) and any(map(_NUMBER.match, row))]
    if len(labelled) != 1 or len(rows) < 2:
        return None
    label, *cells = filter(None, labelled[0])
    name = re.fullmatch(NAME, label)
    return from_list(";".join(cells) + ";", name and unit_in_name(name), source)


def _column(
    body: Rows, heading: list[str], index: int, unit: str | None, source: str
) -> list[float]:
    """The times in column `index`, sorted by echo number if another column gives that."""

    def cells(column: int | None) -> list[str]:
        return [] if column is None else [row[column] if column < len(row) else "" for row in body]

    if (own := cells(index)[0].strip("()[]")) in PER_SECOND:  # a row of units
        unit, body = own, body[1:]
    if any(any(row[len(heading) :]) for row in body):
        raise InputError(
            f"{source} has rows that are longer than its heading; write decimal points, not commas"
        )
    if not body or not all(cells(index)):
        raise InputError(f"{source} has a row without an echo time; fill it in, or remove it")
    units = cells(next((i for i, cell in enumerate(heading) if cell in ("unit", "units")), None))
    times = []
    for cell, own in zip_longest(cells(index), units):
        found = from_list(cell.replace(",", "."), own if own in PER_SECOND else unit, source)
        # In microseconds, the comma of 4,500 is more likely to set off thousands.
        if len(found) > 1 or (re.search(r",\d{3}\b", cell) and abs(found[0]) < 1e-4):
            raise InputError(f"{source} has {cell[:60]!r} for one time; write it as a plain number")
        times += found
    labels = cells(next((i for i, cell in enumerate(heading) if _ECHO.fullmatch(cell)), None))
    numbers = [re.fullmatch(r"[a-z _-]*(\d{1,9})(?:[.,]0*)?", label) for label in labels]
    if not numbers or not all(numbers):
        return times
    # A table of files has each echo twice, for the magnitude and the phase.
    pairs = sorted({(int(n[1]), time) for n, time in zip(numbers, times, strict=True) if n})
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{source} gives one echo several times; keep the rows of one scan")
    return [time for _, time in pairs]
