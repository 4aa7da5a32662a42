"""The flags that say how echo images are fitted, which `fit` and `bids` share."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from admm_t2star.cli.flags import TE_HELP, Flags, add_weights, given
from admm_t2star.cli.reading import reading_options
from admm_t2star.cli.signal import add_field_strength, add_signal, signal_option

if TYPE_CHECKING:
    from admm_t2star.pipeline.fit.options import FitOptions


def add_fitting(parser: ArgumentParser) -> None:
    add = Flags(parser)
    add.text("--te", TE_HELP)
    add.number(
        "--noise-floor",
        "the mean magnitude in air, or 0 for no noise correction (default: estimated)",
        default=None,
        metavar="X",
    )
    add_field_strength(add)
    add_dephasing(add)
    add_weights(add, "lambda2", "lambda3")
    add_signal(parser)


def add_dephasing(add: Flags) -> None:
    add.switch(
        "--correct-dephasing",
        "take out of R2* the decay that the field's gradient causes across a slice or voxel; "
        "needs the phase, and two slices or more",
        default=False,
    )


def fitting_options(options: Namespace) -> "FitOptions":
    from admm_t2star import Weights
    from admm_t2star.pipeline.fit.options import FitOptions
    from admm_t2star.pipeline.models.mapping import mapping_of

    weights = Weights(**given(options, Weights))
    tesla = reading_options(options).get("field_strength")
    mapping = mapping_of(signal_option(options))
    return FitOptions(weights, options.noise_floor, tesla, mapping, options.correct_dephasing)
