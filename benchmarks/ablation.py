"""What each of the five weights, and each addition to the paper, contributes."""

import hashlib
import time
from dataclasses import replace

import numpy as np

from admm_t2star import Simulation, SmoothErrorEchoUpdate, Weights, load_model, train
from admm_t2star.solvers.weights import WEIGHT_NAMES
from benchmarks.cases import PANEL, RAT_NAME, RESULTS, panel_case, phantom_case, rat_case
from benchmarks.record import table
from benchmarks.scoring import score
from benchmarks.tuning import error_with

STEPS = 150
PRIOR = "model.prior._target_=benchmarks.priors."
VARIANTS = {
    "The default model": [],
    "No refiner": ["model.prior.width=0"],
    "No phase demodulation": [f"{PRIOR}NoPhase"],
    "No uncertainty in the data step": [f"{PRIOR}NoUncertainty"],
    "No equalising of the samples": ["+model.equalise=false"],
    "The model of version 1": [
        "model.steered=false",
        "~model.echo_update",
        "~model.final_fit",
        "model.weights.lam=0.01",
        "model.weights.rho=0.01",
    ],
    "Soft thresholds in place of joint shrinkage": [f"{PRIOR}SeparateShrinkage"],
    "Locally low rank in place of joint shrinkage": [f"{PRIOR}LocallyLowRank"],
}
WATCHED = ("rat-10", "rat-shaded", "rat-poor-shim", "kidney-ge", "kidney-philips-12")
PHANTOM = Simulation(shape=(128, 128), calibration=16, seed=400)


def five_weights() -> None:
    """Each weight is turned off after training, so this shows what the model relies on."""
    measured = [panel_case(name) for name in WATCHED if name in PANEL]
    phantom, rows = phantom_case(PHANTOM), []
    for name in (None, *WEIGHT_NAMES):
        off, model = {name: 1e-7} if name else {}, load_model()
        model.set_weights(**off)
        exact = score(phantom, "joint", Weights(**off)).r2star
        errors = (f"{error_with(case, model):.4f}" for case in (*measured, phantom))
        rows.append([name or "none", *errors, exact])
    header = ["Weight at 1e-7", *(case.name for case in measured), "phantom", "phantom, joint"]
    table("ablation-weights", "Error", header, rows)


def shortcuts() -> None:
    """What the default model's two savings of time cost in error."""
    whole, exact = load_model(), load_model()
    assert whole.coil_refinement and isinstance(exact.echo_update, SmoothErrorEchoUpdate)
    whole.coil_refinement.within_box = False
    exact.echo_update.estimates_last_step = False
    # The lower and upper slices of a head leave the most air around it.
    head = Simulation(shape=(10, 160, 140), coils=8, seed=400)
    groups = {
        "6 heads": [phantom_case(replace(head, seed=seed)) for seed in range(400, 406)],
        "The panel": [panel_case(name) for name in PANEL],
    }
    rows = []
    for name, cases in groups.items():
        errors = np.array([[error_with(x, model) for model in (None, whole, exact)] for x in cases])
        if cases:
            changes = errors[:, 0] / errors[:, 1:].T - 1
            rows.append([name, *(f"{x.mean():+.1%}, at most {x.max():+.1%}" for x in changes)])
    header = ["Scans", "Solving only the box", "Estimating the last step"]
    table("ablation-shortcuts", "Change of the error", header, rows)


def additions() -> None:
    """Each variant is trained from scratch on the simulator, for the same few steps."""
    rat, rows = rat_case(), []
    phantoms = [phantom_case(replace(PHANTOM, seed=seed)) for seed in range(400, 406)]
    budget = [f"trainer.steps={STEPS}", f"trainer.validate_every={STEPS}", "data.validation_size=4"]
    for name, variant in VARIANTS.items():
        overrides = ["experiment=shipped", "trainer.learning_rate=0.04", *budget, *variant]
        folder = RESULTS / "ablation" / hashlib.sha256(repr(overrides).encode()).hexdigest()[:12]
        if not (folder / "weights.safetensors").exists():
            train(output=folder, overrides=overrides, quiet=True)
        prior = variant[0].partition("=")[2] if variant else None
        model = load_model(folder / "weights.safetensors", trusted_prior=prior)
        start = time.process_time()
        on_rat = error_with(rat, model)
        seconds = f"{time.process_time() - start:.1f}"
        rows.append(
            [name, float(np.mean([error_with(p, model) for p in phantoms])), on_rat, seconds]
        )
    header = ["Variant", "6 phantoms", RAT_NAME, "CPU seconds"]
    table("ablation-additions", f"Error at 10% after {STEPS} training steps", header, rows)


if __name__ == "__main__":
    additions()
    five_weights()
    shortcuts()
