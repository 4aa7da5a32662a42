"""Small files of text, delimited tables and JSON, however an editor saved them."""

import codecs
import csv
import json
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from admm_t2star.data.limits import MAX_TEXT_BYTES
from admm_t2star.errors import InputError
from admm_t2star.io.faults import reading

# In the order in which they are tried. A comma may be a decimal mark, so it comes late.
DELIMITERS = "\t;|, "
Rows = Sequence[Sequence[str]]


def read_text(path: Path) -> str:
    with reading(path):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path.name} is too large to be a text file; check the path")
        raw = path.read_bytes()
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return raw.decode("utf-32")
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            return raw.decode("latin-1")  # digits and µ are the same in the Western code pages


def parse_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid JSON ({error}); correct it") from error


def refuse_spreadsheet(path: Path) -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path.name} is a spreadsheet; save it as CSV")


def plain(text: str) -> str:
    """The text in lower case, with ASCII for the typeset forms of digits, µ and the minus sign."""
    return unicodedata.normalize("NFKC", text).lower().replace("μ", "u").replace("−", "-")


def table_rows(lines: Sequence[str], delimiter: str | re.Pattern[str]) -> Rows:
    """The cells of each line, without empty rows, Markdown's rules and Excel's line "sep="."""
    lines = [line for line in lines if not line.startswith("sep=")]
    if isinstance(delimiter, re.Pattern):
        rows = [delimiter.split(line.strip()) for line in lines]
    else:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []
    rows = [[cell.strip(" \t\"'\x1a") for cell in row] for row in rows]
    return [row for row in rows if "".join(row).strip("-:=")]


def record_rows(document: Any) -> Rows:
    """A JSON list of objects as a table under the first one's keys; empty for any other JSON."""
    if not (isinstance(document, list) and document and all(type(x) is dict for x in document)):
        return []
    keys = list(document[0])
    return [keys, *([str(record.get(key, "")) for key in keys] for record in document)]
