"""Each verb: from parsed flags to the function that does the work, and to an exit status."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from admm_t2star.cli.display import SliceBar, describe_scan, show_warnings
from admm_t2star.data.maps import Maps
from admm_t2star.errors import InputError
from admm_t2star.io.echo_times import parse_echo_times
from admm_t2star.io.options import ReadOptions, parse_matrix, parse_voxel_size
from admm_t2star.io.read import read_scan
from admm_t2star.pipeline.method import Settings
from admm_t2star.pipeline.output import RunOutput
from admm_t2star.pipeline.partial import discard
from admm_t2star.pipeline.run import run_scan
from admm_t2star.solvers.admm import Weights
from admm_t2star.solvers.convergence import Stopping

if TYPE_CHECKING:
    from admm_t2star.simulation.scan import Simulation

_SOME_SLICES_FAILED = 3


def recon(options: Namespace) -> int:
    settings = Settings(
        **_given(options, Settings),
        overrides=_given(options, Weights),
        stopping=Stopping(**_given(options, Stopping)),
    )
    scan = read_scan(options.input, ReadOptions(**_reading(options)))
    echoes = scan.echoes if settings.keep_echoes else 0
    output = RunOutput(options.output, options.input, options.subject, options.overwrite, echoes)
    outcome = run_scan(scan, settings, output.work, SliceBar())
    output.write(outcome.maps, scan)
    if outcome.partial is not None:
        discard(outcome.partial)
    return _report(outcome.maps, options.output, output)


def fit(options: Namespace) -> int:
    from admm_t2star.io.images.read import read_echo_images
    from admm_t2star.pipeline.image_fit import fit_images

    weights = Weights(**_given(options, Weights))
    images = read_echo_images(options.inputs, _reading(options).get("echo_times"))
    output = RunOutput(options.output, options.inputs[0], options.subject, options.overwrite, None)
    maps = fit_images(images, weights, SliceBar())
    output.write(maps, None, space=images.space)
    return _report(maps, options.output, output)


def info(options: Namespace) -> int:
    print(describe_scan(read_scan(options.input, ReadOptions(**_reading(options)))))
    return 0


def train(options: Namespace) -> int:
    from admm_t2star.training import api

    overrides = [item for item in options.items if _is_override(item)]
    names = ("rate", "self_supervised", "tissue_mask", "start", "config_dir", "output", "overwrite")
    path = api.train(
        [item for item in options.items if item not in overrides],
        overrides=overrides,
        **_named(options, names),
        **_reading(options),
    )
    if api.is_main_process():
        print(f"Wrote {path}")
    return 0


def simulate(options: Namespace) -> int:
    from admm_t2star.pipeline.simulate import write_simulation

    simulation = _simulation(options)
    truth = write_simulation(simulation, options.output, options.overwrite, SliceBar())
    reached = simulation.sampling
    print(f"Sampled {reached.rate:.1%} with a least distance of {reached.d_min:.3g}.")
    print(f"Wrote {options.output} and {truth}")
    return 0


def demo(options: Namespace) -> int:
    from admm_t2star.pipeline.demo import run_demo

    simulation = _simulation(options)
    errors = run_demo(simulation, options.output, options.overwrite, SliceBar())
    print(f"Mean relative R2* error in a simulated brain at {simulation.rate:.0%} sampling:")
    for name, error in errors.items():
        print(f"  {name:13}{error:.3f}")
    print(f"Wrote the maps, demo.png and report.html to {options.output}")
    return 0


VERBS: dict[str, Callable[[Namespace], int]] = {
    verb.__name__: verb for verb in (recon, fit, info, train, simulate, demo)
}


def _named(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if name in options}


def _given(options: Namespace, target: type) -> dict[str, Any]:
    """The flags that were given and that name a field of the dataclass `target`."""
    return _named(options, (field.name for field in fields(target)))


def _reading(options: Namespace) -> dict[str, Any]:
    values = _given(options, ReadOptions)
    for name, parse in (("voxel_size", parse_voxel_size), ("matrix", parse_matrix)):
        if name in values:
            values[name] = parse(values[name])
    if "te" in options:
        values["echo_times"] = parse_echo_times(options.te)
    return values


def _is_override(item: str) -> bool:
    return bool(re.match(r"~|\+{0,2}[\w./@]+=", item)) and not Path(item).exists()


def _simulation(options: Namespace) -> "Simulation":
    from admm_t2star.simulation.phantom import PROTOCOLS
    from admm_t2star.simulation.scan import Simulation

    values = _given(options, Simulation)
    if "size" in options:
        if not re.fullmatch(r"\d{1,4}([x,]\d{1,4}){0,2}", options.size):
            raise InputError(f"cannot read --size {options.size}; write 256x256 or 320x320x280")
        sizes = tuple(map(int, re.split("[x,]", options.size)))
        values["shape"] = sizes * 2 if len(sizes) == 1 else sizes
    if "te" in options:
        values["echo_times"] = sorted(parse_echo_times(options.te))
    elif "protocol" in options:
        values["echo_times"] = PROTOCOLS[options.protocol].tolist()
    return Simulation(**values)


def _report(maps: Maps, folder: Path, output: RunOutput) -> int:
    show_warnings(maps)
    print(f"Wrote {folder / output.prefix}_*.nii.gz and {folder / output.report}")
    return _SOME_SLICES_FAILED if maps.failed_slices else 0
