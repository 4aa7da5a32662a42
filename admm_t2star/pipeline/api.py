"""The functions that Python users call."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from admm_t2star.calibration.coils import RETAINED_SIGNAL
from admm_t2star.calibration.espirit import CROP
from admm_t2star.data.maps import Maps
from admm_t2star.data.scan import Scan
from admm_t2star.errors import InputError, ReconstructionWarning
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.output.model_config import warn_unless_loadable
from admm_t2star.io.output.weights import SHIPPED, TunedModel, load_weights, save_weights
from admm_t2star.io.read import read_scan, require_mappable
from admm_t2star.io.text.echo_times import checked_echo_times
from admm_t2star.pipeline.recon.mend.run import mended_scan
from admm_t2star.pipeline.recon.method import Settings, Stopping
from admm_t2star.pipeline.recon.run import run_scan
from admm_t2star.pipeline.recon.slices import calibrate, read_slices
from admm_t2star.pipeline.recon.survey import survey_scan
from admm_t2star.solvers.control.coils import LOW_SINGULAR_VALUE_CUT
from admm_t2star.solvers.problem import Problem
from admm_t2star.solvers.signals.model import SignalModel
from admm_t2star.solvers.unrolled import UnrolledADMM
from admm_t2star.solvers.weights import Weights

FilePath = str | PathLike[str]
Source = np.ndarray | Tensor | FilePath
EchoTimes = Sequence[float] | np.ndarray | Tensor | None


def reconstruct(
    kspace: Source,
    echo_times: EchoTimes = None,
    *,
    method: str | None = None,
    weights: FilePath | Weights | Mapping[str, float] | UnrolledADMM | None = None,
    signal: SignalModel | None = None,
    tolerance: float = Stopping.tolerance,
    max_iterations: int = Stopping.max_iterations,
    crop: float = CROP,
    retained_signal: float | None = None,
    keep_echoes: bool = False,
    correct_dephasing: bool = False,
    device: str | torch.device = "cpu",
    scheduler: str | None = None,
    jobs: int | None = None,
    mend: bool = True,
    **reading: Any,
) -> Maps:
    """R2*, T2*, S0 and field maps from multi-echo k-space.

    Args:
        kspace: `(echo, coil, ky, kz)` or `(echo, coil, kx, ky, kz)`, centred at N//2 with zeros
            where unsampled; or the path of a scan file.
        echo_times: Seconds. A file may bring its own.
        method: "unrolled", "joint", "decoupled", "model-based" or "reference". By default,
            "reference" for a fully sampled scan and "unrolled" for any other.
        weights: A weights file, a model, all five `Weights` of an exact method, or a dict that
            changes only the weights it names. By default the shipped ones, or `Weights()`.
        signal: The signal model, such as `WaterFat(field_strength=3.0)`. By default it is that of
            the weights, and for the shipped ones it is one exponential.
        tolerance: Exact methods stop once their relative residuals are below this.
        max_iterations: Or after this many iterations, with a warning.
        crop: ESPIRiT eigenvalue below which a voxel is outside the support.
        retained_signal: Fraction of the signal's energy that coil compression keeps; by default
            0.998; 0.995 for a model that does not refine the coil maps, 0.9995 with the paper's
            prior, and all for the reference.
        keep_echoes: Also return the complex echo images.
        correct_dephasing: Take out of R2* the decay that the field's gradient causes across a
            voxel. It needs a volume.
        device: "cpu", "cuda" or "auto".
        scheduler: Address of a Dask scheduler to send the slices to.
        jobs: How many slices are solved at once. By default it is one for each core, as far as the
            memory allows, or 4 on a GPU.
        mend: Whether spikes, clipping, empty readouts, breathing and drift are mended.
        **reading: `maps`, `mask`, `axes`, `trajectory` and so on: see docs/python.md.

    Returns:
        Maps of two dimensions for a single slice, and of three for a volume.

    Raises:
        InputError: The input cannot be used. Warnings come as `ReconstructionWarning`.
    """
    overrides, given = (dict(weights), None) if isinstance(weights, Mapping) else ({}, weights)
    settings = Settings(
        method=method,
        weights=Path(given) if isinstance(given, str | PathLike) else copy.deepcopy(given),
        signal=copy.deepcopy(signal),
        overrides=overrides,
        stopping=Stopping(tolerance, max_iterations),
        crop=crop,
        retained_signal=retained_signal,
        keep_echoes=keep_echoes,
        correct_dephasing=correct_dephasing,
        device=str(device),
        scheduler=scheduler,
        jobs=jobs,
        mend=mend,
    )
    scan = open_scan(kspace, echo_times, **reading)
    maps = run_scan(scan, settings).maps
    for message in maps.warnings:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    if scan.slices > 1 or scan.geometry.axes[-1] != 0:
        return maps
    values = {field.name: getattr(maps, field.name) for field in fields(maps)}
    images = {name: x for name, x in values.items() if isinstance(x, np.ndarray) and x.ndim >= 3}
    maps = replace(maps, parameters={name: x[..., 0] for name, x in maps.parameters.items()})
    return replace(maps, **{name: image[..., 0] for name, image in images.items()})  # type: ignore[arg-type]


def prepare(
    kspace: Source,
    echo_times: EchoTimes = None,
    *,
    slice_index: int | None = None,
    retained_signal: float = RETAINED_SIGNAL,
    singular_value_cut: float = LOW_SINGULAR_VALUE_CUT,
    mend: bool = True,
    **reading: Any,
) -> Problem:
    """One slice, scaled and calibrated as `reconstruct` does it, for calling a model directly.

    Results stay in the problem's scale, in which tissue is about 1 in the first echo.

    Args:
        kspace: As in `reconstruct`: `(echo, coil, [kx,] ky, kz)`, or the path of a scan file.
        echo_times: Seconds. A file may bring its own.
        slice_index: The slice of a volume; by default the middle one.
        retained_signal: To keep the coils that `reconstruct` does, give 0.9995 with the paper's
            prior, and 0.995 with other models that do not refine the coil maps.
        singular_value_cut: ESPIRiT leaves out kernels that are weaker than this share of the
            strongest. `reconstruct` takes 0.01 for all models but the default.
        mend: Whether the scan's faults are mended first, as in `reconstruct`.
        **reading: As in `reconstruct`.
    """
    Settings(retained_signal=retained_signal)
    scan = open_scan(kspace, echo_times, **reading)
    require_mappable(scan)
    scan = mended_scan(scan) if mend else scan
    survey = survey_scan(scan, retained_signal)
    index = scan.slices // 2 if slice_index is None else slice_index
    if index not in survey.transforms:
        raise InputError(f"slice {index} of {scan.slices} holds no signal; choose another")
    with closing(read_slices(scan, survey, [index])) as slices:
        return replace(calibrate(next(slices), CROP, cut=singular_value_cut).problem, scale=None)


def load_model(
    path: FilePath | None = None,
    *,
    trusted: str | Sequence[str] = (),
    trusted_prior: str | None = None,
    **parts: Any,
) -> UnrolledADMM:
    """The model in a weights file, in evaluation mode.

    Args:
        path: By default the shipped weights.
        trusted: Classes from outside this package that the file may import, as in
            "my_module.MyPrior". Importing runs their code, so no other is imported.
        trusted_prior: One more such class.
        **parts: Parts to use in place of the file's, named as in `UnrolledADMM`. One whose
            parameters are named like the file's gets the file's values; another keeps its own.
    """
    names = [trusted] if isinstance(trusted, str) else list(trusted)
    names += [trusted_prior] if trusted_prior else []
    return load_weights(SHIPPED if path is None else Path(path), names, **parts).model


def save_model(model: UnrolledADMM, path: FilePath, *, overwrite: bool = False) -> None:
    """Writes a weights file for `load_model` and `recon --weights`.

    The file names each part's class and arguments. A class of your own is rebuilt from the
    attributes that are named like its arguments. If that does not give the same part, `load_model`
    asks you for one. A warning says at once what `load_model` will need.

    Args:
        model: Any unrolled model, with tied weights or not.
        path: Usually ends in ".safetensors".
        overwrite: Replace a file that is there.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists; give another path, or overwrite=True")
    save_weights(Path(path), TunedModel(model))
    warn_unless_loadable(model)


def open_scan(source: Source, echo_times: EchoTimes = None, **reading: Any) -> Scan:
    times = None
    if echo_times is not None:
        times = checked_echo_times(_plain(echo_times), source="echo_times").tolist()
    is_file = isinstance(source, str | PathLike)
    reading = _reading_options(reading, ReadOptions if is_file else scan_from_array)
    if not isinstance(source, str | PathLike):
        return scan_from_array(_plain(source), times, **reading)
    for name in {"maps", "mask", "seq", "trajectory"} & reading.keys():
        if not isinstance(reading[name], str | PathLike):
            raise InputError(f"with a scan file, {name} must be a file too; give its path")
        reading[name] = Path(reading[name])
    return read_scan(Path(source), ReadOptions(echo_times=times, **reading))


def _reading_options(given: dict[str, Any], reader: Callable[..., Any]) -> dict[str, Any]:
    """The keywords that are set, in the form that `reader` takes."""
    options = {name: _plain(value) for name, value in given.items() if value is not None}
    known = inspect.signature(reader).parameters.keys() - {"kspace", "echo_times"}
    if unknown := options.keys() - known:
        raise InputError(
            f"{min(unknown)} is no option for this input; use one of {', '.join(sorted(known))}"
        )
    for name, count in (("matrix", 2), ("voxel_size", 3)):
        if np.ndim(options.get(name, ())) == 0:
            options[name] = (options[name],) * count
    if not isinstance(options.get("axes", ""), str):
        options["axes"] = ",".join(options["axes"])
    return options


def _plain(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value
