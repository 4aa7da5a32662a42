import numpy as np
import pytest
import torch

from admm_t2star import Simulation, load_model, reconstruct
from admm_t2star.calibration.extent import object_box
from admm_t2star.operators.fourier import fft2c, ifft2c, resize_centred


def box_of(images):
    centre = resize_centred(fft2c(images[:, None].cfloat()), (24, 24))
    return object_box(centre, tuple(images.shape[1:]))


@pytest.mark.parametrize("seed", range(20))
def test_the_box_holds_all_tissue_however_dim_and_wherever_it_lies(seed):
    rng = np.random.default_rng(seed)
    images = torch.zeros(3, *rng.integers(180, 260, 2).tolist())
    y, z = rng.integers(20, 50, 2)
    images[:, y : y + 60, z : z + 70] = 1
    # Water and fat cancel in its first echo.
    images[1:, y + 85 : y + 105, z : z + 20] = 0.03
    box = box_of(images * 10 ** rng.uniform(-2, 0.3))
    assert torch.equal(box.padded(box.cut(images)), images)
    assert len(box.rows) < 105 + 60 and len(box.columns) < 70 + 60


def test_tissue_at_the_edges_or_noise_leaves_the_slice_whole():
    images = torch.zeros(2, 128, 128)
    images[:, 50:70, 50:70] = 1
    assert box_of(images) and not box_of(images + 0.5 * torch.randn(2, 128, 128))
    assert not box_of(images.roll((64, 64), (1, 2)))


@pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")
def test_a_small_head_in_a_wide_field_of_view_is_as_true_in_its_box():
    head = Simulation(shape=(56, 48), coils=6, rate=1, noise=0, seed=2)
    coils = resize_centred(ifft2c(torch.tensor(head.kspace())), (96, 88)).roll((9, -7), (2, 3))
    mask = torch.rand(6, 1, 96, 88) < 0.3
    mask[..., 36:60, 32:56] = True
    kspace = ((fft2c(coils) + 0.01 * torch.randn_like(coils)) * mask).numpy()
    whole = load_model()
    whole.coil_refinement.within_box = False
    maps = [reconstruct(kspace, head.echo_times, weights=each) for each in (None, whole)]
    truth, head_in = head.truth(), np.s_[29:85, 13:61]
    errors = [abs(each.r2star[head_in] / truth.r2star.clip(1) - 1)[truth.brain] for each in maps]
    assert errors[0].mean() < min(1.05 * errors[1].mean(), 0.08)
    assert maps[0].support[head_in][truth.brain].all() and not maps[0].support[:10].any()
    assert maps[0].uncertainty[head_in][truth.brain].min() > 0
    assert maps[0].provenance["Misfit"] == pytest.approx(maps[1].provenance["Misfit"], rel=0.3)
