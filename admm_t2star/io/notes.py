"""What a reader has to tell the user."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """What was left out, by reason, and the warnings so far."""

    skipped: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + int(count)
