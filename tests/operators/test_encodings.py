import numpy as np
import pytest
import torch

from admm_t2star import InputError
from admm_t2star.operators.cartesian import CartesianSense
from admm_t2star.operators.elementwise import inner, per_slice
from admm_t2star.operators.encoding import sum_over_echoes
from admm_t2star.operators.folded import FoldedSense
from admm_t2star.operators.fourier import gaussian_blur, resize_centred
from admm_t2star.operators.nufft import NufftSense, Trajectory
from tests.support import random_complex

SHAPES = [(8, 12), (11, 7), (9, 16)]


def cartesian(shape):
    return CartesianSense(random_complex(2, 3, *shape), torch.rand(2, 2, *shape) < 0.4)


def off_grid(shape):
    points = torch.rand(2, 150, 2, dtype=torch.float64) - 0.5
    trajectory = Trajectory(points, shape, torch.rand(2, 150) < 0.9)
    return NufftSense(random_complex(2, 3, *shape), trajectory)


def direct_dft(images, points):
    """From (..., y, z) to (..., sample), summed term by term."""
    y, z = (np.arange(n) - n // 2 for n in images.shape[-2:])
    angles = points[:, 0, None, None] * y[:, None] + points[:, 1, None, None] * z
    return np.einsum("...yz,syz->...s", images, np.exp(-2j * np.pi * angles)) / np.sqrt(
        y.size * z.size
    )


@pytest.fixture(params=SHAPES, ids=str)
def shape(request):
    return request.param


@pytest.fixture(
    params=[
        f"{kind}{variant}"
        for kind in ("cartesian", "off_grid")
        for variant in ("", " reweighted", " folded", " folded reweighted")
    ]
)
def encoding(request, shape):
    made = (cartesian if "cartesian" in request.param else off_grid)(shape)
    made = FoldedSense(made) if "folded" in request.param else made
    return made.reweighted(made.maps, 1.2)[0] if "reweighted" in request.param else made


def test_adjoint(encoding, shape):
    images = random_complex(2, 2, *shape)
    forward = encoding.forward(images)
    samples = random_complex(*forward.shape)
    left, right = (
        (forward * samples.conj()).sum(),
        (images * encoding.adjoint(samples).conj()).sum(),
    )
    torch.testing.assert_close(left, right, rtol=1e-9, atol=0)


def test_normal_is_adjoint_after_forward_and_within_its_bound(encoding, shape):
    images = random_complex(2, 2, *shape)
    expected = encoding.adjoint(encoding.forward(images))
    tolerance = 1e-12 if encoding.mask.ndim == 4 else 2e-3
    assert (encoding.normal(images) - expected).norm() < tolerance * expected.norm()
    slices = len(encoding.mask)
    for _ in range(20):
        images = encoding.normal(images / per_slice(inner(images, images), slices).sqrt())
    assert (images.reshape(slices, -1).norm(dim=1) <= encoding.norm_squared).all()


def test_normal_has_the_right_gradient_and_saves_nothing(encoding, shape):
    images, saved = random_complex(2, 2, *shape).requires_grad_(), []
    assert torch.autograd.gradcheck(encoding.normal, images, fast_mode=True)
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        assert encoding.normal(images).requires_grad
    assert not saved


def test_normal_has_the_right_gradient_to_the_maps(encoding, shape):
    images, maps = random_complex(2, 2, *shape), encoding.maps.clone().requires_grad_()

    def normal(maps):  # without a graph, off-grid AᴴA would be a Toeplitz approximation
        with torch.enable_grad():
            return encoding.with_maps(maps.requires_grad_()).normal(images)

    assert torch.autograd.gradcheck(normal, maps, fast_mode=True)


def test_the_maps_as_the_unknown(encoding, shape):
    echoes, maps = random_complex(2, 2, *shape), random_complex(2, 3, *shape)
    encoding.normal(echoes)  # fills the tables of the old maps
    other = encoding.with_maps(maps)
    forward = other.forward(echoes)
    samples = random_complex(*forward.shape)

    def coil_adjoint(samples):
        return sum_over_echoes(encoding.coil_images(samples), echoes)

    torch.testing.assert_close(
        (forward * samples.conj()).sum(), (maps * coil_adjoint(samples).conj()).sum()
    )
    tolerance = 1e-12 if encoding.mask.ndim == 4 else 2e-3
    for result, expected in [
        (encoding.coil_normal(echoes)(maps), coil_adjoint(forward)),
        (other.normal(echoes), other.adjoint(forward)),
    ]:
        assert (result - expected).norm() < tolerance * expected.norm()


def test_folded_sets_add_up(shape):
    maps, mask = random_complex(2, 3, *shape), torch.rand(1, 2, *shape) < 0.4
    apart, images = CartesianSense(maps, mask.expand(2, -1, -1, -1)), random_complex(2, 2, *shape)
    folded = FoldedSense(apart).to(torch.device("cpu"))
    torch.testing.assert_close(folded.forward(images), apart.forward(images).sum(0, keepdim=True))
    assert torch.equal(folded.mask, mask)
    assert torch.equal(folded.sampling_rate, apart.sampling_rate)
    assert torch.equal(folded.diversity, apart.diversity)


def test_cartesian_matches_a_direct_dft(shape):
    encoding, images = cartesian(shape), random_complex(2, 2, *shape)
    axes = ((np.arange(n) - n // 2) / n for n in shape)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    expected = direct_dft((images[:, :, None] * encoding.maps[:, None]).numpy(), points)
    expected = expected.reshape(2, 2, 3, *shape) * encoding.mask[:, :, None].numpy()
    np.testing.assert_allclose(encoding.forward(images), expected, atol=1e-12)


def test_nufft_matches_a_direct_dft(shape):
    encoding, images = off_grid(shape), random_complex(2, 2, *shape)
    coil_images = (images[:, :, None] * encoding.maps[:, None]).numpy()
    points = encoding.trajectory.points.numpy()
    exact = np.stack([direct_dft(coil_images[:, echo], points[echo]) for echo in range(2)], 1)
    expected = encoding.weigh(torch.tensor(exact))
    assert (encoding.forward(images) - expected).norm() < 1e-3 * expected.norm()


def test_density_weights_count_repeated_samples():
    points = torch.tensor([[[0.0, 0.0]] * 4 + [[0.25, -0.25]]])
    weights = Trajectory(points, (16, 16), torch.ones(1, 5, dtype=torch.bool)).weights
    np.testing.assert_allclose(weights[0], [0.25] * 4 + [1], rtol=0.01)


def test_a_trajectory_in_other_units_is_refused():
    with pytest.raises(InputError, match="units"):
        Trajectory(torch.full((1, 4, 2), 3.0), (8, 8), torch.ones(1, 4, dtype=torch.bool))


def test_blur_matches_scipy():
    from scipy.ndimage import gaussian_filter

    image = random_complex(24, 31)
    expected = gaussian_filter(image.numpy(), 2.0, mode="wrap", truncate=8)
    np.testing.assert_allclose(gaussian_blur(image, 2.0), expected, atol=1e-7)


@pytest.mark.parametrize("old", [(6, 7), (7, 6)])
@pytest.mark.parametrize("new", [(3, 4), (4, 11), (10, 3)])
def test_resizing_keeps_the_centre(old, new):
    impulse = torch.zeros(old)
    impulse[old[0] // 2, old[1] // 2] = 1
    assert resize_centred(impulse, new).nonzero().tolist() == [[new[0] // 2, new[1] // 2]]
