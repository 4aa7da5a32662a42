"""Tables, in which a user's text stays text when a spreadsheet opens them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

Rows = Sequence[Mapping[str, object]]
# A spreadsheet runs a cell that starts so, unless it is a number.
_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", re.I)


def tsv(rows: Rows) -> str:
    """As BIDS writes a table: tab-separated, with n/a for a missing value."""
    return _table(rows, "\t", _bids_cell)


def comma_separated(rows: Rows) -> str:
    """CSV, with nothing for a missing value."""
    return _table(rows, ",", _csv_cell)


def as_text(cell: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def read_tsv(lines: Iterable[str]) -> list[dict[str, str]]:
    return list(csv.DictReader(lines, delimiter="\t"))


def _table(rows: Rows, delimiter: str, cell: Callable[[object], str]) -> str:
    """The columns are those of all rows, in the order in which they appear."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows([as_text(cell(row.get(name))) for name in columns] for row in rows)
    return stream.getvalue()


def _csv_cell(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else " ".join(str(value).splitlines())


def _bids_cell(value: object) -> str:
    if value is None or value == "":
        return "n/a"
    return f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
