"""Which compiled kernels this installation has. It loads no torch, so `--version` stays quick."""

import sys
from importlib import import_module
from typing import Any

try:
    native: Any = import_module("admm_t2star.kernels._native")
except ImportError:
    native = None

# In an editable install, the last build may be older than the code that calls it.
_IS_CURRENT = hasattr(native, "apply_formula")
# Floats to a vector, for each instruction set of this processor; 0 stands for torch.
WIDTHS = (*(native.widths() if _IS_CURRENT else ()), 0)
KERNELS = {16: "AVX-512", 8: "AVX2", 4: "128-bit", 0: "none"}[WIDTHS[0]]
# Python for Windows builds with Microsoft's compiler, which lacks the vector types of the kernels.
_REMEDIES = {
    "win32": "they do not build on Windows, but do under WSL 2",
    "darwin": "run `xcode-select --install`, and then install admm-t2star again",
}
NO_KERNELS = "the compiled kernels are missing or out of date, so this takes about twice as long; "
NO_KERNELS += _REMEDIES.get(sys.platform, "install GCC or Clang, and then admm-t2star again")
