"""How the fit of one scan of a study ended, and the images that are of no scan."""

from dataclasses import dataclass

NO_WARNINGS, CHECK, INCOMPLETE, FAILED = "no warnings", "check", "incomplete", "failed"


@dataclass(frozen=True, kw_only=True)
class ScanRecord:
    """One row of a study's summary, and what is needed to tell whether the scan is done.

    Attributes:
        prefix: Of its output files, relative to the derivative data set.
        verdict: "no warnings", "check", "incomplete" if some slices failed, or "failed".
        messages: Its warnings, or why it failed.
        codes: The codes of its warnings.
        median_r2star: The median rate of decay over the tissue mask, in 1/s; None without one.
        rate: The name of that rate, such as R2*.
        tissue_voxels: The size of that mask.
        files: Its output files, relative to the derivative data set.
        inputs: A checksum of its images, their sidecars and its label image.
        options: A checksum of the options that it was fitted with.
    """

    prefix: str
    verdict: str
    messages: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    median_r2star: float | None = None
    rate: str = "R2*"
    tissue_voxels: int | None = None
    files: tuple[str, ...] = ()
    inputs: str = ""
    options: str = ""

    @property
    def label(self) -> str:
        return self.prefix.rpartition("/")[2]

    @property
    def succeeded(self) -> bool:
        return self.verdict in (NO_WARNINGS, CHECK)


@dataclass(frozen=True)
class LeftOut:
    """An image file of a data set that no scan uses.

    Attributes:
        file: Its path, relative to the data set.
        reason: Why it is not used.
        is_doubtful: Whether it may be of a multi-echo scan all the same.
    """

    file: str
    reason: str
    is_doubtful: bool
