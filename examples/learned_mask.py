"""Learning where to sample: the gradient goes through the model into a mask's density."""

import torch

import admm_t2star as t2


def main(size: int = 64, steps: int = 30, stages: int = 6) -> None:
    torch.manual_seed(0)
    problems = []
    for seed in (0, 1):  # one head to learn on, and one to test on
        scan = t2.Simulation(shape=(size, size), coils=4, rate=1, calibration=8, seed=seed)
        problems.append(t2.Problem.from_tensors(scan.kspace(), scan.echo_times))
    seen, unseen = problems
    # To learn both at once, give `ADMMLightningModule` the model and `sampler=`.
    model = t2.UnrolledADMM(preset="default", stages=stages).requires_grad_(False)
    model.gradients = t2.GradientOptions(exact=False)  # the shortcuts give a steadier gradient
    sampler = t2.LearnedMask(rate=0.2, calibration=6, nodes=7)

    def error(full: t2.Problem) -> torch.Tensor:
        reference = full.encoding.adjoint(full.kspace).abs() * full.scale
        return (model(sampler(full)).echoes.abs() - reference).norm() / reference.norm()

    sampler.eval()  # its draws are binary in evaluation, and have soft edges in training
    before, optimiser = error(unseen).item(), torch.optim.Adam(sampler.parameters(), lr=0.2)
    sampler.train()
    for _ in range(steps):
        optimiser.zero_grad()
        error(seen).backward()
        optimiser.step()
    sampler.eval()
    after, mask = error(unseen).item(), sampler.draw(len(unseen.echo_times), (size, size))
    print(f"At {mask.mean():.0%}, the error of the echoes went from {before:.1%} to {after:.1%}.")
    assert after < before


if __name__ == "__main__":
    main()
