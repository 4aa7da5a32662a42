"""The index page of a study, which links to each scan's report."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from html import escape
from urllib.parse import quote

from admm_t2star.data.study import CHECK, FAILED, INCOMPLETE, NO_WARNINGS, LeftOut, ScanRecord
from admm_t2star.report.layout import document, verdict

_WORST_FIRST = {
    FAILED: "failed",
    INCOMPLETE: "with failed slices",
    CHECK: "to check",
    NO_WARNINGS: "without warnings",
}
_HEADER = ("Scan", "Verdict", "Median R2* in tissue, 1/s", "Warnings")
_STYLE = (
    "<style>.scans { border-collapse: collapse; margin-top: 1.5em }"
    ".scans :is(th, td) { padding: .3em 1.5em .3em 0; border-bottom: 1px solid #ddd }"
    ".scans td { vertical-align: top } .scans td:not(:last-child) { white-space: nowrap }</style>"
)


def tally(records: Sequence[ScanRecord]) -> str:
    """Such as "12 scans: 1 failed, 11 without warnings"."""
    counts = Counter(record.verdict for record in records)
    parts = [f"{counts[name]} {words}" for name, words in _WORST_FIRST.items() if counts[name]]
    return f"{len(records)} scan{'s' * (len(records) != 1)}: {', '.join(parts)}"


def render_study(records: Sequence[ScanRecord], left_out: Sequence[LeftOut]) -> str:
    """One row for each scan, with those that need a look first, and then the unused images."""
    failures = [("Failed", record.label) for record in records if record.verdict == FAILED]
    failures += [("Left out", text) for text in doubtful(left_out)]
    is_in_doubt = bool(failures) or any(record.verdict != NO_WARNINGS for record in records)
    box = verdict(tally(records), failures, is_in_doubt)
    rows = (_row(record) for name in _WORST_FIRST for record in records if record.verdict == name)
    header = "".join(f"<th>{name}</th>" for name in _HEADER)
    table = f'<table class="scans"><tr>{header}</tr>{"".join(rows)}</table>'
    return document("R2* maps of a study", [_STYLE, box, table, _unused(left_out)])


def doubtful(left_out: Sequence[LeftOut]) -> list[str]:
    """A sentence for each folder whose unused images may be of a multi-echo scan."""
    alike = defaultdict(list)
    for image in left_out:
        if image.is_doubtful:
            alike[image.file.rpartition("/")[0], image.reason].append(image.file)
    return [
        f"{first}, as {reason}" + f"; so were {len(others)} more beside it" * bool(others)
        for (_, reason), (first, *others) in alike.items()
    ]


def _unused(left_out: Sequence[LeftOut]) -> str:
    items = "".join(f"<li>{escape(x.file)}: {escape(x.reason)}</li>" for x in left_out)
    heading = f"<summary>Image files that were left out: {len(left_out)}</summary>"
    return f'<details style="margin-top: 1.5em">{heading}<ul>{items}</ul></details>' * bool(items)


def _row(record: ScanRecord) -> str:
    name = escape(record.label)
    if report := next((file for file in record.files if file.endswith(".html")), None):
        name = f'<a href="{quote(report)}">{name}</a>'
    median = "" if record.median_r2star is None else f"{record.median_r2star:.1f}"
    median += "" if record.rate == ScanRecord.rate else f" ({record.rate})"
    cells = (name, escape(record.verdict), median, "<br>".join(map(escape, record.messages)))
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
