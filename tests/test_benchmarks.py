import pytest
import torch

from admm_t2star import PhaseCoherentPrior, UnrolledADMM
from benchmarks import priors
from tests.support import disc_problem


@torch.no_grad()
@pytest.mark.parametrize(
    "name", ["NoPhase", "NoUncertainty", "SeparateShrinkage", "LocallyLowRank"]
)
def test_each_prior_of_the_ablation_differs_from_the_default(name):
    problem = disc_problem((16, 16))[0].to(torch.float32)
    both = getattr(priors, name)(stages=2, width=0), PhaseCoherentPrior(2, 0, steered=True)
    variant, default = (UnrolledADMM(x, preset="default", stages=2)(problem).echoes for x in both)
    assert 1e-4 < (variant - default).norm() / default.norm() < 0.5
