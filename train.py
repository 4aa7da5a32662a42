"""Train from a checkout: `python train.py [SCAN ...] [-o DIR] [Hydra overrides]`."""

import sys

from admm_t2star.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
