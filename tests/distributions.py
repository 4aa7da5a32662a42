"""Installs what `make dist` built, and runs the demo from each copy, outside the checkout.

Each copy gets an environment of its own, which borrows the dependencies of this one.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
_PROBE = """
import importlib.util, admm_t2star
print(admm_t2star.__path__[0])
print(importlib.util.find_spec("admm_t2star.kernels._native") is not None)
"""


def _data_files():
    """What the package needs beside its modules, as paths inside it."""
    configs = [path.relative_to(ROOT) for path in ROOT.glob("configs/**/*.yaml")]
    weights = [path.name for path in ROOT.glob("admm_t2star/*.safetensors")]
    assert configs and weights
    return ["__init__.pyi", "py.typed", *configs, *weights]


def check(archive, folder, has_compiler):
    venv.create(folder / "env", symlinks=True)
    python = folder / "env" / "bin" / "python"
    # Python does not read the .pth files of a folder that is added so. The editable install of
    # the checkout, which is one of those, therefore stays out of sight.
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment = os.environ | ({} if has_compiler else {"CC": str(folder / "no-compiler")})

    def call(*command):
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)

    flags = "--quiet --no-deps --no-cache-dir --ignore-installed --disable-pip-version-check"
    call(python, "-m", "pip", "install", *flags.split(), archive)
    package, has_kernels = call(python, "-c", _PROBE).splitlines()
    assert Path(package).is_relative_to(folder), package
    assert [name for name in _data_files() if not Path(package, name).exists()] == []
    assert has_kernels == str(has_compiler or archive.suffix == ".whl")
    print(f"{archive.name}, {'with' if has_kernels == 'True' else 'without'} compiled kernels:")
    print(call(python.with_name("admm-t2star"), "demo", "-o", "demo"))
    assert (folder / "demo" / "report.html").exists()


if __name__ == "__main__":
    (wheel,), (sdist,) = (Path(sys.argv[1]).resolve().glob(x) for x in ("*.whl", "*.tar.gz"))
    for archive, has_compiler in ((wheel, False), (sdist, True), (sdist, False)):
        with tempfile.TemporaryDirectory() as folder:
            check(archive, Path(folder).resolve(), has_compiler)
