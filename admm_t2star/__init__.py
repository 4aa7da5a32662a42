"""T2*/R2* mapping from undersampled multi-echo MRI. Only the names in `__all__` are public."""

import lazy_loader

# Imported on first use, so that `--help` does not wait for torch, nor `recon` for Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
