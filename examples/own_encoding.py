"""An encoding of your own: each echo is shifted by a known amount, as by a slow drift."""

import torch

import admm_t2star as t2


class Shifted(t2.CartesianSense):
    """A shift of the image is a linear phase in k-space. `shifts` is `(echo,)`, in voxels."""

    def __init__(self, maps, mask, shifts):
        super().__init__(maps, mask)
        rows = maps.shape[2]
        ky = (torch.arange(rows)[:, None] - rows // 2) / rows
        self.phase = torch.exp(-2j * torch.pi * shifts.view(1, -1, 1, 1, 1) * ky)

    def forward(self, images):
        return super().forward(images) * self.phase

    def adjoint(self, samples):
        return super().adjoint(samples * self.phase.conj())


@torch.no_grad()
def main(size: int = 96) -> None:
    torch.manual_seed(0)
    y, z = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    disc, r2star, times = y**2 + z**2 < 0.6, 40 + 20 * z, torch.linspace(0.004, 0.03, 4)
    echoes = disc * torch.exp(-times.view(1, -1, 1, 1) * r2star) + 0j
    maps = torch.stack([torch.exp((1 + 1j) * side) for side in (y, -y, z, -z)])
    maps = (maps / maps.norm(dim=0))[None]
    mask = (torch.rand(1, 4, size, size) < 0.5) | (y**2 + z**2 < 0.1)
    encoding, noise = Shifted(maps, mask, shifts=size / 32 * torch.arange(4.0)), 0.005
    kspace = encoding.forward(echoes)
    kspace += noise * torch.randn_like(kspace) * mask[:, :, None]

    model, errors = t2.load_model(), []
    for each in (encoding, t2.CartesianSense(maps, mask)):
        # The first Problem that takes an encoding checks its adjoint.
        solution = model(t2.Problem(kspace, each, times, torch.tensor([noise])))
        errors.append((solution.r2star[0] / r2star - 1)[disc].abs().mean())
    print(f"R2* is off by {errors[0]:.1%} with the shifts, and by {errors[1]:.1%} without them.")
    assert errors[0] < 0.05 and errors[1] > 3 * errors[0]


if __name__ == "__main__":
    main()
