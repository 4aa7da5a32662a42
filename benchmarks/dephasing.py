"""R2* in simulated thick slices, by the field's gradient, before and after its correction.

python -m benchmarks.dephasing
"""

from itertools import pairwise

import numpy as np

from admm_t2star.io.images.read import EchoImages
from admm_t2star.pipeline.fit.options import FitOptions
from admm_t2star.pipeline.fit.run import fit_images
from tests.dephased import SIZE, TIMES, Head


def main() -> None:
    head = Head()
    echoes, (inside, truth), gradient = head.echoes(), head.truth(), abs(head.gradient())
    images = EchoImages(abs(echoes), np.angle(echoes), TIMES, np.diag([*SIZE, 1]), 1)
    plain, maps = (fit_images(images, FitOptions(correct_dephasing=x)) for x in (False, True))
    assert maps.uncertainty is not None
    print("| Gradient, Hz/mm | As fitted, 1/s | Corrected | Half-width | The interval covers |")
    print("|---|---|---|---|---|")
    for low, high in pairwise((0, 2, 4, 6, 8, 16)):
        at = inside & (truth == 20) & (gradient >= low) & (gradient < high)
        means = " | ".join(
            f"{x[at].mean():.1f}" for x in (plain.r2star, maps.r2star, maps.uncertainty)
        )
        covered = np.mean(abs(maps.r2star - truth)[at] < maps.uncertainty[at])
        print(f"| {low}–{high} | {means} | {covered:.0%} |")


if __name__ == "__main__":
    main()
