import pytest
import torch

from admm_t2star import Simulation
from admm_t2star.mending.fill import _kernel, _solved, filled


def test_the_unknowns_minimise_the_energy_of_the_patches():
    values = torch.randn(1, 2, 12, 12, dtype=torch.complex128).cumsum(2).cumsum(3)
    unknown = torch.zeros_like(values, dtype=torch.bool)
    unknown[0, :, 5, 4:7] = unknown[0, 1, 6, 6] = True

    def patches(x):
        return x.unfold(2, 3, 1).unfold(3, 3, 1).permute(0, 2, 3, 4, 5, 1).reshape(-1, 18)

    precision = torch.linalg.inv(patches(values).T @ patches(values).conj() / 100)
    kernel = _kernel(values, torch.ones(1, 12, 12, dtype=torch.bool), 3, 0.0)

    def slope(x):
        p = patches(x := x.clone().requires_grad_())
        return torch.autograd.grad((p.conj() * (p @ precision.T)).real.sum(), x)[0][unknown].norm()

    start = values * ~unknown
    assert slope(_solved(start, unknown, kernel)) < 0.01 * slope(start)


@pytest.mark.parametrize(("coils", "limit"), [(8, 0.02), (1, 0.1)])
def test_the_peak_of_kspace_is_predicted(coils, limit):
    scan = Simulation(shape=(48, 48), coils=coils, rate=1, noise=0.005)
    kspace = torch.tensor(scan.kspace())
    wanted = torch.zeros_like(kspace, dtype=torch.bool)
    wanted[0, :, 24, 24:26] = True
    found = filled(kspace + 1e3 * wanted, ~wanted, wanted, scan.noise)
    assert (found - kspace)[wanted].norm() < limit * kspace[wanted].norm()
    assert torch.equal(found[~wanted], kspace[~wanted])
