"""The optional compiled kernels. Without a compiler, the package installs and uses torch alone."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

FOLDER = Path("admm_t2star/kernels/native")

native = Extension(
    "admm_t2star.kernels._native",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=["-O2", "-g0", "-fno-wrapv", "-ffp-contract=fast", "-fno-math-errno"],
    py_limited_api=True,
    optional=True,
)
setup(
    # configs/ lies outside the package, where discovery does not look.
    packages=[*find_packages(include=["admm_t2star", "admm_t2star.*"]), "admm_t2star.configs"],
    ext_modules=[native],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
