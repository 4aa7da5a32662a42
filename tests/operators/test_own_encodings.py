"""An encoding of a user's, from `forward` and `adjoint` alone."""

from dataclasses import replace

import pytest
import torch

from admm_t2star import CartesianSense, Encoding, InputError, ReconstructionWarning, collate
from admm_t2star.operators.fourier import fft2c, ifft2c
from tests.support import disc_problem, random_complex, small_model, with_wrong_maps


class Turned:
    """Gives each sample a phase. That changes no least-squares problem, and so no answer."""

    def forward(self, images):
        return fft2c(images[:, :, None] * self.maps[:, None]) * self.turn * self.mask[:, :, None]

    def adjoint(self, samples):
        images = ifft2c(samples * self.turn.conj() * self.mask[:, :, None])
        return (images * self.maps[:, None].conj()).sum(2)


class FromBase(Turned, Encoding):
    pass


class FromCartesian(Turned, CartesianSense):
    pass


class ThroughSuper(CartesianSense):
    def forward(self, images):
        return super().forward(images) * self.turn

    def adjoint(self, samples):
        return super().adjoint(samples * self.turn.conj())


def turned(problem, kind):
    encoding = kind(problem.encoding.maps, problem.encoding.mask)
    encoding.turn = random_complex(*problem.kspace.shape[-2:]).sgn()
    return replace(problem, kspace=problem.kspace * encoding.turn, encoding=encoding)


@torch.no_grad()
@pytest.mark.parametrize("kind", [FromBase, FromCartesian, ThroughSuper])
def test_two_methods_give_the_answer_of_the_built_in_encoding(kind):
    plain, model = with_wrong_maps(disc_problem()[0]), small_model()
    own = turned(plain, kind)
    expected = model(plain).echoes
    torch.testing.assert_close(model(collate([own, own]).to("cpu")).echoes[1:], expected)
    single = own.to(torch.float32).encoding
    assert type(single) is kind and single.turn.dtype == torch.complex64
    assert single.norm_squared.item() == pytest.approx(1.05, abs=0.01)


def test_a_gradient_reaches_a_tensor_of_the_encoding():
    encoding = turned(disc_problem()[0], FromBase).encoding
    encoding.turn = encoding.turn.requires_grad_()
    images = random_complex(1, 3, 13, 12)
    found, expected = (
        torch.autograd.grad(x.abs().sum(), encoding.turn)
        for x in (encoding.normal(images), encoding.adjoint(encoding.forward(images)))
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("shape", [(3, 1, 1, 8, 8), (3, 1, 8, 8)], ids=["by slice", "by echo"])
def test_one_slice_is_taken_whether_or_not_a_tensor_has_a_batch_axis(shape):
    encoding = FromBase(random_complex(3, 2, 8, 8), torch.rand(3, 3, 8, 8) < 0.5)
    encoding.turn, images = random_complex(*shape), random_complex(3, 3, 8, 8)
    torch.testing.assert_close(encoding.select(2).forward(images[2:]), encoding.forward(images)[2:])


def test_wrong_encodings_are_refused_or_warned_of():
    class NoConjugate(ThroughSuper):
        def adjoint(self, samples):
            return CartesianSense.adjoint(self, samples * self.turn)

    class Halved(FromBase):
        def adjoint(self, samples):
            return super().adjoint(samples) / 2

    class Unmasked(FromBase):
        def forward(self, images):
            return fft2c(images[:, :, None] * self.maps[:, None])

    class FixedMaps(FromBase):
        def forward(self, images):
            return problem.encoding.forward(images)

        def adjoint(self, samples):
            return problem.encoding.adjoint(samples)

    class Unscaled(FromBase):
        def forward(self, images):
            return 12 * super().forward(images)

        def adjoint(self, samples):
            return 12 * super().adjoint(samples)

    problem = disc_problem()[0]
    faults = {NoConjugate: "not the adjoint", Halved: "by 50%"}
    for kind, words in (faults | {Unmasked: "outside its mask", FixedMaps: "self.maps"}).items():
        with pytest.raises(InputError, match=words):
            turned(problem, kind)
    with pytest.warns(ReconstructionWarning, match="times the energy"):
        turned(problem, Unscaled)
