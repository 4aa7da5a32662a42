"""How a long job tells its caller how far it is."""


class Progress:
    """Receives progress events. This base class ignores them."""

    def start(self, total: int, done: int) -> None:
        """Called with the number of slices to solve, and how many an earlier run finished."""

    def advance(self) -> None:
        """Called when one more slice has ended."""

    def iteration(self, row: dict[str, float]) -> None:
        """Called with an exact solver's residuals after each iteration, on a scan of one slice."""
