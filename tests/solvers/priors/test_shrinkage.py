import numpy as np
import torch
from scipy.special import softmax

from admm_t2star.solvers.priors.coherent import JointShrinkage


@torch.no_grad()
def test_each_coefficient_keeps_its_wiener_share():
    shrinkage = JointShrinkage(3).double()
    coupling = torch.nn.init.normal_(shrinkage.coupling.value)[0].numpy()
    details, thresholds = torch.randn(2, 3, 4, 5).double(), 0.5 + torch.rand(2, 3, 1, 1).double()
    kept = details - shrinkage(details, thresholds)
    for batch, channel, y, z in np.ndindex(*details.shape):
        sizes = (details / thresholds)[batch, :, y, z].numpy()
        energy = softmax(3 * coupling[channel]) @ sizes**2
        expected = details[batch, channel, y, z] * energy / (1 + energy)
        torch.testing.assert_close(kept[batch, channel, y, z], expected)


@torch.no_grad()
def test_a_faint_coefficient_survives_only_beside_a_strong_one():
    details = torch.tensor([[0.1, 0.1], [0.0, 20.0]]).view(1, 2, 1, 2)
    alone, beside = JointShrinkage(2)(details, torch.ones(1, 2, 1, 1))[0, 0, 0] / 0.1
    assert alone > 0.95 and beside < 0.05
