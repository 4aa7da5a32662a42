"""What `bids` shows in the terminal."""

import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from admm_t2star.cli.display import SOME_FAILED, bar_interval
from admm_t2star.data.study import ScanRecord
from admm_t2star.io.output.records import read_left_out
from admm_t2star.pipeline.study.run import INDEX, TABLE, StudyProgress
from admm_t2star.report.study_page import doubtful, tally


class ScanBar(StudyProgress):
    """Scans done and the time left. Each failure is named as it happens."""

    def start(self, total: int) -> None:
        self._bar = tqdm(total=total, unit="scan", mininterval=bar_interval(), smoothing=0)
        self._were_done = 0

    def advance(self, record: ScanRecord, was_done: bool) -> None:
        if not record.succeeded:
            reasons = " ".join("; ".join(record.messages).split())
            self._bar.write(f"admm-t2star: {record.verdict}: {record.label}: {reasons}", sys.stderr)
        self._were_done += was_done
        self._bar.initial += was_done  # so that the time left counts only the scans that are fitted
        self._bar.update()
        if self._bar.n == self._bar.total:
            self._bar.close()
            if self._were_done:
                print(
                    f"{self._were_done} of these were finished by an earlier run.", file=sys.stderr
                )


def report_study(records: Sequence[ScanRecord], folder: Path) -> int:
    left_out = read_left_out(folder)
    for text in doubtful(left_out):
        print(f"admm-t2star: warning: left out {text}", file=sys.stderr)
    unused = f"; {len(left_out)} other image file(s) left out" * bool(left_out)
    print(f"{tally(records)}{unused}. See {folder / INDEX} and {folder / TABLE}")
    return 0 if all(record.succeeded for record in records) else SOME_FAILED
