"""How the fit of one scan of a study ended."""

from dataclasses import dataclass

NO_WARNINGS, CHECK, INCOMPLETE, FAILED = "no warnings", "check", "incomplete", "failed"


@dataclass(frozen=True, kw_only=True)
class ScanRecord:
    """One row of a study's summary, and what is needed to tell whether the scan is done.

    Attributes:
        prefix: Of its output files, relative to the derivative data set.
        verdict: "no warnings", "check", "incomplete" if some slices failed, or "failed".
        messages: Its warnings, or why it failed.
        median_r2star: In 1/s, over the tissue mask; None without one.
        tissue_voxels: The size of that mask.
        files: Its output files, relative to the derivative data set.
        inputs: A checksum of its images, their sidecars and its label image.
        options: A checksum of the options that it was fitted with.
    """

    prefix: str
    verdict: str
    messages: tuple[str, ...] = ()
    median_r2star: float | None = None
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
