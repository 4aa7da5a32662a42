"""Maps from your own tensors, and a gradient back to them.

Any scale will do, and the results come in the units of the k-space.
"""

import torch

import admm_t2star as t2


def main(size: int = 128) -> None:
    scan = t2.Simulation(shape=(size, size), coils=8, rate=0.3, calibration=size // 4)
    kspace = 1e-6 * torch.tensor(scan.kspace())  # (echo, coil, ky, kz), zero where not acquired
    kspace.requires_grad_()

    # Give maps= and mask= if you have them. Gradients then reach those too.
    problem = t2.Problem.from_tensors(kspace, scan.echo_times)
    solution = t2.load_model()(problem)

    truth = scan.truth()
    brain, r2star, s0 = (torch.tensor(x) for x in (truth.brain, truth.r2star, truth.s0))
    error = (solution.r2star[0] / r2star - 1)[brain].abs().mean()
    ratio = (solution.s0[0] / s0)[brain].median()
    print(f"R2* is off by {error:.1%}, and S0 is {ratio:.2g} times the phantom's.")
    assert error < 0.15 and 0.9e-6 < ratio < 1.1e-6

    # Which echoes does the mean R2* lean on? A stronger first echo means a faster decay.
    (gradient,) = torch.autograd.grad(solution.r2star[0][brain].mean(), kspace)
    slopes = (gradient.conj() * kspace.detach()).real.sum((1, 2, 3)) / 100
    print("1% more signal in each echo changes it by", [f"{x:+.2f}/s" for x in slopes])
    assert slopes[0] > 0 > slopes[-1]


if __name__ == "__main__":
    main()
