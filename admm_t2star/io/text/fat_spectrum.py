"""The user's spectrum of fat: a table with a row for each peak, or JSON."""

import re
from pathlib import Path

from admm_t2star.errors import InputError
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
from admm_t2star.water_fat.spectrum import FatSpectrum

_SHIFT = re.compile(r"ppm|shift")
_SHARE = re.compile(r"share|area|amplitude|weight|fraction|percent|alpha")
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(%|ppm)?")
_TOTAL = re.compile(r"(?:total|sum)\b")
_CELL_ERROR = re.compile(r"#(?:n/a|[a-z/0]+[!?])")
_LAYOUT = "give a row for each peak, under the heading 'ppm,share'"


def read_spectrum(path: Path) -> FatSpectrum:
    """The peaks in a file, as shifts from water in ppm and shares in any one unit."""
    refuse_spreadsheet(path)
    text = re.sub("[\u200b\ufeff\x1a]", "", plain(read_text(path)).strip()).replace("–", "-")
    is_json = text.startswith(("{", "["))
    peaks = _from_rows(_json_rows(text, path), path) if is_json else _from_table(text, path)
    if not peaks:
        raise InputError(f"{path.name} holds no spectrum of fat that can be read; {_LAYOUT}")
    ppm, shares = zip(*peaks, strict=True)
    try:
        return FatSpectrum(ppm, shares)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _json_rows(text: str, path: Path) -> Rows:
    """The table in JSON that holds named lists, a list of pairs, or a list of objects."""
    document = parse_json(text, path)
    if isinstance(document, dict):
        lists = {name: value for name, value in document.items() if isinstance(value, list)}
        if len(lists) != 1:
            return [[name, *map(str, values)] for name, values in lists.items()]
        (document,) = lists.values()
    return record_rows(document) or [
        list(map(str, peak)) if isinstance(peak, list) else [] for peak in document
    ]


def _from_table(text: str, path: Path) -> list[tuple[float, float]]:
    # A heading may be written as a comment. Any other comment is left out.
    lines = [line.lstrip("#% ") if _is_heading(line) else line for line in text.splitlines()]
    # A spreadsheet's error, such as #VALUE!, must not pass for a comment: a peak would be lost.
    lines = [_CELL_ERROR.sub("error", line) for line in lines]
    lines = [line.partition("#")[0] for line in lines if not line.lstrip().startswith("%")]
    for delimiter in DELIMITERS:
        if peaks := _from_rows(table_rows(lines, delimiter), path):
            return peaks
    return []


def _is_heading(line: str) -> bool:
    return bool(_SHIFT.search(line) and _SHARE.search(line)) and not re.search(r"\d", line)


def _from_rows(rows: Rows, path: Path) -> list[tuple[float, float]]:
    """The peaks in a table that is upright or on its side; empty if the rows are no such table."""
    on_its_side = list(zip(*rows, strict=True)) if len({len(row) for row in rows}) == 1 else []
    for table in (rows, on_its_side):
        for start, heading in enumerate(table):
            shift, share = (
                [n for n, cell in enumerate(heading) if name.search(cell) and not _is_number(cell)]
                for name in (_SHIFT, _SHARE)
            )
            if len(shift) == len(share) == 1 and shift != share:
                body = [row for row in table[start + 1 :] if row != heading]
                if any(any(row[len(heading) :]) for row in body):
                    break  # another delimiter, or decimal commas between commas
                if any(_is_number(cell) for row in body[:1] for cell in row):
                    return _peaks(body, shift[0], share[0], path)
    filled = [[cell for cell in row if cell] for row in rows]
    while filled and not any(map(_is_number, filled[0])) and not _SHIFT.search(" ".join(filled[0])):
        filled.pop(0)
    if all(len(row) == 2 and any(map(_is_number, row)) for row in filled):
        return _peaks(filled, 0, 1, path)
    return []


def _peaks(rows: Rows, shift: int, share: int, path: Path) -> list[tuple[float, float]]:
    peaks, marks = [], set()
    for row in rows:
        cells = [row[column] if column < len(row) else "" for column in (shift, share)]
        is_remark = not any(map(_is_number, row)) and not all(cells)
        if is_remark or any(map(_TOTAL.match, row)):
            continue
        ppm, area = map(_NUMBER.fullmatch, cells)
        if not (ppm and area):
            raise InputError(
                f"{path.name} has the row {' '.join(row)[:60]!r}; give each peak a shift in ppm "
                "and a share, as plain numbers"
            )
        marks.add(area[2])
        peaks.append((float(ppm[1].replace(",", ".")), float(area[1].replace(",", "."))))
    if len(marks) > 1:
        raise InputError(f"{path.name} has only some shares in percent; give all in one unit")
    return peaks


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None
