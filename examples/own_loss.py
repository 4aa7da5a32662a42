"""A loss of your own, under a stock Lightning `Trainer`."""

from functools import partial

import lightning
import torch
from torch import Tensor

import admm_t2star as t2


def t2star_error(solution: t2.Solution, batch: t2.Example) -> Tensor:
    """The mean absolute error of T2* in tissue, in milliseconds."""
    found, true = (1000 / x[batch.tissue].clamp(min=5) for x in (solution.r2star, batch.r2star))
    return (found - true).abs().mean()


def main(size: int = 96, steps: int = 60, stages: int = 6) -> None:
    torch.manual_seed(0)
    # A folder of fully sampled scan files can take the place of this array.
    scan = t2.Simulation(shape=(size, size), coils=4, rate=1)
    data = t2.ScanDataModule(
        scan.kspace(), scan.echo_times, rate=0.3, batches=steps, sampling={"calibration": 12}
    )
    module = t2.ADMMLightningModule(
        t2.UnrolledADMM(preset="default", stages=stages),
        loss=t2star_error,
        optimizer=partial(torch.optim.Adam, lr=5e-3),
    )
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    before = trainer.validate(module, data, verbose=False)[0]["val_loss"]
    trainer.fit(module, data)
    after = trainer.callback_metrics["val_loss"].item()
    print(f"Under other masks, the error of T2* went from {before:.2f} to {after:.2f} ms.")
    assert after < before


if __name__ == "__main__":
    main()
