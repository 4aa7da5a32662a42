"""Turns whatever goes wrong while reading into one line for the user."""

import errno
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from admm_t2star.errors import InputError

FETCH = "fetch the content, as with `datalad get`, `git annex get` or `git lfs pull`"
# git-annex and Git LFS leave a short text in place of content that is not there.
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_LONGEST_POINTER = 1024


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path.name} is truncated or damaged ({cause}); copy or export it again")


def echo_planar(path: Path) -> InputError:
    return InputError(
        f"{path.name} is an EPI scan, whose lines differ in echo time, and cannot be mapped; "
        "give a multi-echo gradient-echo scan"
    )


def multiband(path: Path) -> InputError:
    return InputError(
        f"{path.name} is a multiband (simultaneous multi-slice) scan, whose slices cannot be "
        "separated here; give a 2D or 3D scan, or map the scanner's images with `admm-t2star fit`"
    )


def broken_library(error: Exception) -> InputError:
    return InputError(
        f"a library that reads this format cannot be loaded ({_first_words(error)}); "
        "install admm-t2star again, with pip's --upgrade-strategy eager"
    )


def all_zero() -> InputError:
    return InputError("the k-space samples are all zero; check the export, --variable and --mask")


def free_bytes(folder: Path) -> float:
    usage = shutil.disk_usage(folder)
    return usage.free if usage.total else math.inf  # some network folders state no size


def no_temporary_room() -> InputError:
    return InputError(
        "the temporary folder is full; free some space, or set TMPDIR to a larger folder"
    )


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yields a folder that is removed afterwards. Running out of room in it is an `InputError`."""
    try:
        with TemporaryDirectory(prefix="admm-t2star-") as name:
            yield Path(name)
    except (OSError, InputError) as error:
        # `reading` takes a failure to write a copy for damage to the original.
        cause = error.__cause__ if isinstance(error, InputError) else error
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
            raise no_temporary_room() from error
        raise


def is_unfetched(path: Path) -> bool:
    """Whether this is a link to nothing, or the text that stands for one."""
    with suppress(OSError, ValueError):
        if not path.exists():
            return path.is_symlink()
        if path.is_file() and path.stat().st_size < _LONGEST_POINTER:
            return path.read_bytes().startswith(_POINTERS)
    return False


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns every exception into an `InputError`, as parsers fail on bad bytes in many ways."""
    try:
        with _of_what_is_fetched(path):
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
    except ImportError as error:
        raise broken_library(error) from error
    except Exception as error:
        raise damaged(path, _first_words(error)) from error


@contextmanager
def _of_what_is_fetched(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if link := next(filter(is_unfetched, (path, *path.parents)), None):
            raise InputError(f"{link} is a link whose content is not there; {FETCH}") from error
        raise


def _first_words(error: Exception) -> str:
    return " ".join(str(error).split())[:160] or type(error).__name__


def not_finite(what: str) -> InputError:
    return InputError(
        f"there are NaN or infinite values in {what}; export again, with zeros where "
        "nothing was measured"
    )


def as_samples(values: np.ndarray) -> np.ndarray:
    """`values` as contiguous complex64."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(values, np.complex64)


def are_finite(samples: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    """Whether all samples along the axes are finite, and too small to overflow a transform."""
    parts = samples.view(np.float32)
    with np.errstate(invalid="ignore"):
        return (parts.max(axis, initial=0) < 1e33) & (parts.min(axis, initial=0) > -1e33)


def finite_samples(values: np.ndarray, what: str) -> np.ndarray:
    samples = as_samples(values)
    if not are_finite(samples):
        raise not_finite(what)
    return samples
