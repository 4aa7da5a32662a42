"""Turns whatever goes wrong while reading into one line for the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from admm_t2star.errors import InputError


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path.name} is truncated or damaged ({cause}); copy or export it again")


def all_zero() -> InputError:
    return InputError("the k-space samples are all zero; check the export, --variable and --mask")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers fail on bad bytes with every kind of exception, so every kind is translated."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist; check the path") from error
    except IsADirectoryError as error:
        raise InputError(f"{path} is a folder; name the file in it") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read; check its permissions") from error
    except MemoryError as error:
        raise InputError(f"{path.name} needs more memory than is free; check its size") from error
    except Exception as error:
        raise damaged(path, " ".join(str(error).split())[:160] or type(error).__name__) from error


def finite_samples(values: np.ndarray, what: str) -> np.ndarray:
    """`values` as contiguous complex64."""
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.ascontiguousarray(values, np.complex64)
    if not np.isfinite(samples.view(np.float32)).all():
        raise InputError(
            f"there are NaN or infinite values in {what}; export again, with zeros where "
            "nothing was measured"
        )
    return samples
