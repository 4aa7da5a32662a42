import pytest
import torch

from admm_t2star.mending import field_course
from admm_t2star.mending.field_step import Shots, Step

LINES = 96
TIME = (torch.arange(LINES) + 0.5) / LINES
BREATHS = 2 * torch.sin(2 * torch.pi * 12 * TIME)
TREND, BUMP = (torch.cos(torch.pi * order * TIME) for order in (1, 4))


def kept(monkeypatch, estimate, order=None, **known):
    """What `find_courses` keeps, if the steps settle on this estimate."""
    shots = (torch.arange(LINES) if order is None else order).expand(2, 8, LINES)
    kspace = torch.ones(1, 2, 1, 8, LINES, dtype=torch.complex64)
    data = Shots(kspace, shots, LINES, torch.tensor([0.01, 0.03]), torch.ones(1, 1))
    monkeypatch.setattr(field_course, "_images", lambda *_: (None, None))
    monkeypatch.setattr(
        field_course,
        "field_step",
        lambda _, so_far, *__: Step((estimate - so_far).cfloat(), None, torch.ones(LINES)),
    )
    known = {"swings": True, "drifts": False} | known
    return field_course.find_courses(data, [(8, LINES)], **known)[0][0]


@pytest.mark.parametrize(
    ("estimate", "known", "expected"),
    [
        (BREATHS + BUMP + 0.5 * TREND, {}, BREATHS),
        (BREATHS + 3 * BUMP, {}, BREATHS + 3 * BUMP),
        (0.2 * BREATHS + BUMP + TREND, {"swings": False, "drifts": True}, TREND),
    ],
    ids=["anatomy", "too large for anatomy", "drift"],
)
def test_slow_offsets_stay_only_if_anatomy_cannot_explain_them(
    monkeypatch, estimate, known, expected
):
    assert (kept(monkeypatch, estimate, **known) - expected).std() < 0.2


def test_a_slow_change_is_no_anatomy_if_the_lines_come_in_a_random_order(monkeypatch):
    assert (kept(monkeypatch, BUMP, torch.randperm(LINES)) - BUMP).std() < 0.3
