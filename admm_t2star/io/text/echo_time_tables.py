"""Echo times in a table that has other columns or rows too."""

import csv
import re
from collections.abc import Sequence
from itertools import zip_longest

from admm_t2star.errors import InputError
from admm_t2star.io.text.echo_time_lists import NAME, PER_SECOND, UNIT, from_list, unit_in_name

_ECHO = re.compile(r"(echo(es)?|contrast)[ _-]?(n|no|nr|num|number|index|id|#)?\.?")
_NUMBERED = re.compile(rf"(?:te|echo[ _-]?time)[ _]?\d+[ _]*[(\[]?({UNIT})?[)\]]?")
_NUMBER = re.compile(r"[+-]?[.,]?\d")

Rows = Sequence[Sequence[str]]


def from_table(text: str, source: str) -> list[float] | None:
    """None if `text`, which is in lower case, is no such table."""
    for delimiter in "\t;|, ":
        rows = _rows(text, delimiter)
        if (times := from_rows(rows, source)) is not None:
            return times
        if delimiter in "\t;|," and (times := _from_labelled_row(rows, source)):
            return times
    return None


def from_rows(rows: Rows, source: str) -> list[float] | None:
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


def _rows(text: str, delimiter: str) -> list[list[str]]:
    """Less empty rows, and the rules that Markdown draws."""
    lines = [line for line in text.splitlines() if not line.startswith("sep=")]
    if delimiter == " ":  # but not the spaces within "echo time (ms)" or "4.5 ms"
        gap = rf"(?<!\bin)(?<![\s#%])\s+(?![(\[\s]|(?:in|times?|no|number|{UNIT})\b)"
        rows = [re.split(gap, line.strip()) for line in lines]
    else:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
    rows = [[cell.strip(" \t\"'\x1a") for cell in row] for row in rows]
    return [row for row in rows if "".join(row).strip("-:=")]
