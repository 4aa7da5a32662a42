import pytest
import torch

from admm_t2star import CoilRefinement, DataTerm, InputError
from tests.support import disc_problem, random_complex


def test_refinement_finds_the_maps_that_made_the_samples():
    problem, s0, _ = disc_problem((40, 40), rate=0.4, noise=0, coils=6)
    true, echoes = problem.encoding.maps, (s0 * torch.ones(1, 3, 1, 1)).to(torch.complex128)
    ramp = torch.linspace(-0.2, 0.2, 40)[:, None] * random_complex(1, 6, 1, 1)
    wrong = true + ramp - true * (true.conj() * ramp).sum(1, keepdim=True)
    wrong = wrong / wrong.norm(dim=1, keepdim=True)
    samples = problem.encoding.forward(echoes)
    refit, due, mixing = CoilRefinement().refit, torch.tensor([True]), torch.eye(6).to(true)[None]
    data, gain = refit(DataTerm.of(problem.encoding.with_maps(wrong), samples, mixing), echoes, due)
    before, after = ((x - true)[..., s0 > 0].norm() for x in (wrong, data.encoding.maps))
    assert after < 0.3 * before and gain > 0
    exact = DataTerm.of(problem.encoding, samples, mixing)
    data, gain = refit(exact, echoes, due)
    assert data is exact and gain == 0


@pytest.mark.parametrize("cut", [0, 1, -0.1, float("nan")])
def test_a_cut_that_keeps_all_kernels_or_none_is_refused(cut):
    with pytest.raises(InputError, match="singular_value_cut"):
        CoilRefinement(singular_value_cut=cut)
