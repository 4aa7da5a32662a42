"""A signal model of your own: a stretched exponential, which needs no fitting code."""

import torch

import admm_t2star as t2


class Stretched(t2.SignalModel):
    free_parameters = {"beta": t2.FreeParameter(start=1.0, low=0.3, high=2.0)}

    def predict(self, times, s0, r2star, beta):
        return s0 * torch.exp(-((times * r2star) ** beta))


@torch.no_grad()
def main(size: int = 96) -> None:
    torch.manual_seed(0)
    y, z = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    disc, beta, times = y**2 + z**2 < 0.7, 0.8 + 0.2 * y, torch.linspace(0.002, 0.05, 8)
    echoes = Stretched().predict(times.view(-1, 1, 1), disc, 40.0, beta) + 0j
    maps = torch.stack([torch.exp((1 + 1j) * side) for side in (y, -y, z, -z)])
    mask = (torch.rand(8, size, size) < 0.5) | (y**2 + z**2 < 0.1)
    kspace = t2.CartesianSense(maps[None], mask[None]).forward(echoes[None])
    problem = t2.Problem.from_tensors(kspace, times, maps=maps, mask=mask)

    # The shipped weights serve any signal model, and so does `t2.ExactADMM(signal=...)`.
    solution = t2.load_model(signal=Stretched())(problem)
    error = (solution.parameters["beta"][0] - beta)[disc].abs().mean()
    print(f"β is off by {error:.3f}, and R2* is {solution.r2star[0][disc].mean():.1f}/s for 40/s.")
    assert error < 0.03


if __name__ == "__main__":
    main()
