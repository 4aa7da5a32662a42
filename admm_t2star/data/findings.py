"""The one type of every warning and note, and the list that collects them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Level = Literal["warning", "note"]


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a scan or its maps. `str` gives it as one line.

    Attributes:
        code: Names the kind of finding, as in "poor-fit". Its wording may change from release to
            release, but its code does not.
        evidence: What was seen.
        advice: What to do about it; empty if there is nothing to do.
        slices: The indices of the slices concerned; empty if it concerns the whole scan.
        level: A "warning" casts doubt on the maps, and a "note" does not.
    """

    code: str
    evidence: str
    advice: str = ""
    slices: tuple[int, ...] = ()
    level: Level = "warning"

    def __str__(self) -> str:
        return f"{self.evidence}; {self.advice}" if self.advice else self.evidence


class Findings(list[Finding]):
    """Readers and checks are handed one of these, and add to it. A repeat is dropped."""

    def warn(self, code: str, evidence: str, advice: str = "", slices: Iterable[int] = ()) -> None:
        """Adds a warning. `Finding` explains the arguments."""
        self.add([Finding(code, evidence, advice, tuple(map(int, slices)))])

    def note(self, code: str, evidence: str, advice: str = "", slices: Iterable[int] = ()) -> None:
        """Adds a note. `Finding` explains the arguments."""
        self.add([Finding(code, evidence, advice, tuple(map(int, slices)), "note")])

    def withdraw(self, code: str) -> None:
        """Removes the findings with this code, once a later step has explained them."""
        self[:] = [each for each in self if each.code != code]

    def add(self, findings: Iterable[Finding]) -> None:
        """Adds those that are not in the list yet."""
        self.extend(each for each in findings if each not in self)


def messages(findings: Iterable[Finding], level: Level = "warning") -> tuple[str, ...]:
    """The findings of one level, each as a line of text."""
    return tuple(str(each) for each in findings if each.level == level)
