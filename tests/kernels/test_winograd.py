"""The refiner's compiled layer beside SciPy's correlation."""

import numpy as np
import pytest
import torch
from scipy.ndimage import correlate

from admm_t2star.kernels import compiled, winograd
from admm_t2star.solvers.priors.refiner import _layer

pytestmark = pytest.mark.usefixtures("every_kernel")


@pytest.mark.parametrize(
    ("inputs", "outputs", "shape"),
    [(26, 16, (12, 44)), (16, 32, (2, 6)), (33, 50, (14, 70)), (3, 5, (6, 6))],
    ids=str,
)
@pytest.mark.parametrize("batch", [1, 2])
def test_a_layer_is_a_correlation_with_zeros_around(inputs, outputs, shape, batch):
    features, coarser = (torch.randn(batch, inputs, shape[0] // n, shape[1] // n) for n in (1, 2))
    kernel, gain = torch.randn(outputs, 3, 3, inputs), torch.randn(batch, inputs)
    bias = torch.randn(batch, outputs)

    def correlated(images):
        planes = images.double().numpy() * gain.numpy()[..., None, None]
        taps = kernel.permute(0, 3, 1, 2).numpy()
        return np.array(
            [
                [
                    sum(correlate(x, k, mode="constant") for x, k in zip(each, ks, strict=True))
                    for ks in taps
                ]
                for each in planes
            ]
        )

    linear = correlated(features)
    found = _layer(features, kernel, gain, None, None, 1, 1.0)
    np.testing.assert_allclose(found, linear, atol=5e-5 * linear.std())

    enlarged = coarser.repeat_interleave(2, 2).repeat_interleave(2, 3)
    total = correlated(features + enlarged) + bias.numpy()[..., None, None]
    found = _layer(features, kernel, gain, bias, coarser, 1, 0.15)
    np.testing.assert_allclose(found, np.maximum(total, 0.15 * total), atol=5e-5 * total.std())


def test_coarser_features_of_the_wrong_size_are_refused():
    if not compiled.lanes:
        pytest.skip("torch checks its own")
    features, kernel = torch.ones(1, 16, 8, 8), torch.ones(16, 3, 3, 16)
    with pytest.raises(ValueError, match="do not fit"):
        winograd.layer(features, kernel, torch.ones(1, 16), None, features[..., :3, :4], 1, 1.0)
