import pytest
import torch

from admm_t2star.solvers.problem import Solution
from admm_t2star.training.example import Example
from admm_t2star.training.losses import MapLoss


def solution(r2star):
    ones = torch.ones_like(r2star)
    echoes = ones[:, None].to(torch.complex64)
    return Solution(r2star=r2star, s0=ones, field_hz=ones, residual=ones, echoes=echoes)


def test_each_microbleed_in_tissue_adds_the_error_of_its_mean():
    truth = torch.tensor([[[20.0, 100, 100, 50, 80, 20]]])
    estimate = torch.tensor([[[30.0, 60, 110, 60, 10, 20]]])
    labels = torch.tensor([[[0, 1, 1, 7, 9, 0]]])
    tissue = labels != 9
    example = Example(None, solution(truth), tissue, labels)
    scores = MapLoss(r2star=0, echoes=0, microbleeds=2)(solution(estimate), example)
    assert scores["loss"].item() == pytest.approx(2 * (0.15 + 0.2))
    assert scores["error"].item() == pytest.approx((0.5 + 0.4 + 0.1 + 0.2) / 5)


def test_the_mean_of_dark_tissue_counts_beside_that_of_all():
    truth, estimate = torch.full((1, 1, 4), 40.0), torch.tensor([[[50.0, 46, 40, 40]]])
    reference = solution(truth)
    reference.echoes[..., :2] = 0.125  # which gives these voxels half the weight
    loss = MapLoss(r2star=0, echoes=0, bias=1)(
        solution(estimate), Example(None, reference, truth > 0)
    )
    assert loss["loss"].item() == pytest.approx(0.2 / 3 + 0.25 * 0.2)
