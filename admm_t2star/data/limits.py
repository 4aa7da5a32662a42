"""Bounds on what a header may claim, and on what a reader holds in memory."""

from admm_t2star.errors import InputError

BLOCK_BYTES = 32 * 2**20
MAX_MATRIX = 4096
MAX_COILS = 256
MAX_ECHOES = 256
MAX_POSITIONS = 2**28
MAX_READOUTS = 2**23
MAX_WHOLE_BYTES = 2**31
MAX_TEXT_BYTES = 2**26
MAX_SEQUENCE_BYTES = 2**29
MAX_NOISE_SAMPLES = 2**16


def latest_echo(echoes: int) -> float:
    """Seconds, beyond which times were given in another unit. A long train may last longer."""
    return max(0.5, 0.05 * echoes)


def too_late(last: float, echoes: int) -> str | None:
    """Why a last echo at `last` seconds is refused and what to do, to follow "the echo times"."""
    if not last > (limit := latest_echo(echoes)):
        return None
    return (
        f"reach {last:g} s, beyond the limit of {limit:g} s for {echoes} echoes; leave out the "
        "later echoes, or correct the unit if these are milliseconds given as seconds"
    )


def check_size(what: str, size: int, limit: int) -> None:
    if not 1 <= size <= limit:
        raise InputError(
            f"the input claims {size} {what}, outside the limits of 1 to {limit}; "
            "check the file's header and, for an array, the order of its axes (--axes)"
        )


def check_dimensions(echoes: int, coils: int, grid: tuple[int, ...], positions: int) -> None:
    """Refuse a scan before anything of its size is allocated; `positions` counts one echo's."""
    check_size("echoes", echoes, MAX_ECHOES)
    check_size("coils", coils, MAX_COILS)
    for size in grid:
        check_size("points along an axis", size, MAX_MATRIX)
    check_size("k-space positions in a slice", echoes * positions, MAX_POSITIONS)
