"""A prior of your own, trained in a plain PyTorch loop, then saved and loaded."""

import tempfile
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

import admm_t2star as t2


class SmallCNN(nn.Module):
    """Denoises each echo on its own, and so takes any number of them."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width  # `save_model` reads each argument from the attribute of its name
        self.first, self.last = nn.Conv2d(2, width, 3, padding=1), nn.Conv2d(width, 2, 3, padding=1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)  # so that it starts as the identity

    def forward(self, echoes: Tensor, context: t2.PriorContext) -> Tensor:
        planes = torch.view_as_real(echoes).flatten(0, 1).movedim(-1, 1)
        real, imaginary = self.last(self.first(planes).relu()).unbind(1)
        return echoes + torch.complex(real, imaginary).view_as(echoes)


def main(size: int = 64, steps: int = 200) -> None:
    torch.manual_seed(0)
    model = t2.UnrolledADMM(SmallCNN(), preset="modl", stages=4)
    model.gradients = t2.GradientOptions(exact=False)  # the shortcuts give a steadier gradient
    protocol = {"size": size, "coils": (8,), "echoes": (4,), "rate": (0.2, 0.3)}
    held_out = t2.collate(list(t2.SimulatedExamples(length=4, seed=1, **protocol)))

    def error(model: t2.UnrolledADMM, batch: t2.Example) -> Tensor:
        return (model(batch.problem).echoes - batch.reference.echoes).abs().mean()

    before = error(model, held_out).item()
    optimiser = torch.optim.Adam(model.prior.parameters(), lr=1e-3)
    for example in t2.SimulatedExamples(length=steps, **protocol):
        optimiser.zero_grad()
        error(model, example).backward()
        optimiser.step()

    # A weights file imports no class of yours unless you name it, and saving warns of that.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this file will open only")
        t2.save_model(model, path := Path(folder) / "weights.safetensors")
        loaded = t2.load_model(path, trusted=f"{__name__}.SmallCNN")
    after = error(loaded, held_out).item()
    print(f"The error of held-out echoes went from {before:.4f} to {after:.4f} in {steps} steps.")
    assert after < before


if __name__ == "__main__":
    main()
