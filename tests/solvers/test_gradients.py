"""Every update and every preset against finite differences, in double precision."""

from dataclasses import replace

import pytest
import torch

import admm_t2star as t2
from admm_t2star.solvers.presets import PRESETS
from admm_t2star.solvers.weights import WEIGHT_NAMES
from tests.parts import Precessing, Stretched
from tests.support import (
    WEIGHTS_2,
    assert_slopes_are_exact,
    disc_problem,
    disc_tensors,
    small_model,
    with_wrong_maps,
)

# What each part reads: variables of the state, then weights.
UPDATES = {
    t2.FistaEchoUpdate: "echoes split dual lambda1 rho",
    t2.ContinuedFistaEchoUpdate: "echoes split dual lambda1 rho",
    t2.ConjugateGradientEchoUpdate: "echoes split dual lambda1 rho penalty",
    t2.SequentialEchoUpdate: "echoes split dual lambda1 rho penalty",
    t2.SmoothErrorEchoUpdate: "echoes split dual lambda1 rho penalty",
    t2.ParameterUpdate: "split lambda2 lambda3",
    t2.RestartedParameterUpdate: "split lambda2 lambda3",
    t2.FloorCorrectedParameterUpdate: "echoes lambda2 lambda3 floor",
    t2.TruncatedFit: "echoes lambda2 lambda3",
    t2.ContrastRestoringFit: "echoes lambda2 lambda3 floor",
    t2.RobustSplitUpdate: "echoes maps dual lam rho",
    t2.SplitUpdate: "echoes maps dual lam rho",
    t2.DualUpdate: "echoes split dual rho",
}


@pytest.fixture(scope="module")
def after_two_stages():
    torch.manual_seed(0)
    model = t2.load_model(WEIGHTS_2).double().requires_grad_(False)
    return list(model.run_stages(disc_problem()[0]))[1]


@pytest.mark.parametrize("kind", UPDATES, ids=lambda kind: kind.__name__)
def test_each_update(kind, after_two_stages):
    state, stage = after_two_stages.state, after_two_stages.stage
    variables = {name: x.clone() for name, x in vars(state).items() if name != "memory"}
    # Away from X = E and from zero, every input has a clear effect and none is at a kink.
    variables["split"] += 0.05 + 0.1 * torch.rand_like(state.split)
    weights = {name: x.clone() for name, x in stage.weights.items()}
    stage, probe = replace(stage, weights=weights), torch.randn_like(state.echoes)
    update = kind() if issubclass(kind, t2.SplitUpdate | t2.DualUpdate) else kind(iterations=2)

    def loss():
        now = t2.State(**variables, memory=dict(state.memory))
        observed = stage.signal.observed(now.echoes)
        if issubclass(kind, t2.SplitUpdate):
            result = update(
                observed, stage.signal(now.maps, stage.problem.echo_times), now.dual, stage
            )
        elif kind is t2.DualUpdate:
            result = update(observed, now.split, now.dual, stage)
        else:
            result = update(now, stage) if "Echo" in kind.__name__ else update(observed, now, stage)
        return (result * probe[:, : result.shape[1]]).real.sum()

    assert_slopes_are_exact(
        loss, {name: (variables | weights)[name] for name in UPDATES[kind].split()}
    )


def check_model(model, given, inside, adapt=lambda problem: problem, weights=WEIGHT_NAMES):
    given["mask"] = 0.05 + 0.9 * given["mask"].double()
    probe = torch.randn(int(inside.sum()), dtype=torch.float64)

    def loss():
        solution = model(adapt(t2.Problem.from_tensors(**given)))
        return (solution.r2star + 10 * solution.s0 + solution.field_hz)[0][inside] @ probe

    # These move the result so much that the usual step may cross a kink of a ReLU.
    assert_slopes_are_exact(loss, {name: given[name] for name in ("kspace", "maps", "mask")}, 1e-8)
    groups = {name: model.log_weights[name].parameters() for name in weights}
    if prior := list(model.prior.parameters()):
        groups["prior"] = prior
    # The slope along rho is so small that rounding would swamp it at the usual step.
    if "rho" in groups:
        assert_slopes_are_exact(loss, {"rho": groups.pop("rho")}, 1e-5)
    assert_slopes_are_exact(loss, groups)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_each_preset(preset):
    weights = WEIGHT_NAMES[preset == "modl" :]  # a plain CNN has no threshold, and so no λ1
    check_model(small_model(preset), *disc_tensors(), weights=weights)


def test_the_shipped_model():
    check_model(t2.load_model().double(), *disc_tensors())


@pytest.mark.parametrize("signal", [Stretched, Precessing])
@pytest.mark.slow
def test_the_generic_fit_of_a_signal_model(signal):
    times = (0.004, 0.009, 0.014, 0.02)
    check_model(small_model(signal=signal()), *disc_tensors(times=times), weights=())


@pytest.mark.slow
def test_a_scan_that_refits_its_coil_maps():
    model, (given, inside) = t2.load_model(WEIGHTS_2).double(), disc_tensors((16, 16), coils=4)
    model.extra_stages = -4
    given["maps"] = with_wrong_maps(t2.Problem.from_tensors(**given)).coil_sets[0]

    def refitting(problem):
        return replace(problem, coil_sets=problem.encoding.maps)

    first, *_, last = model.run_stages(refitting(t2.Problem.from_tensors(**given)))
    assert (last.stage.data.encoding.maps - first.stage.data.encoding.maps).abs().max() > 0.01
    check_model(model, given, inside, refitting)


def test_estimated_maps_are_constants():
    given, inside = disc_tensors((24, 24), rate=1, coils=4)
    model, kspace, times = small_model("version1"), given["kspace"], given["echo_times"]
    maps = t2.Problem.from_tensors(kspace, times).encoding.maps
    kspace.requires_grad_()

    def gradient(maps):
        solution = model(t2.Problem.from_tensors(kspace, times, maps=maps))
        return torch.autograd.grad((solution.r2star + solution.s0)[0][inside].sum(), kspace)[0]

    torch.testing.assert_close(gradient(None), gradient(maps))


@pytest.mark.parametrize("preset", PRESETS)
def test_the_shortcuts_change_the_gradient_but_not_the_maps(preset):
    model, problem, found = small_model(preset), disc_problem()[0], []
    for exact in (True, False):
        model.gradients = t2.GradientOptions(exact)
        r2star = model(problem).r2star
        found.append((r2star, *torch.autograd.grad(r2star.sum(), model.log_weights["rho"].value)))
    (maps, exact), (same, shortcut) = found
    torch.testing.assert_close(same, maps)
    assert shortcut.isfinite().all() and not torch.allclose(shortcut, exact)
