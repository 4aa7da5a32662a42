"""The optional compiled kernels. Without a compiler, the package installs and uses torch alone."""

from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("admm_t2star/operators/native")

native = Extension(
    "admm_t2star.operators._native",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=["-O2", "-g0", "-fno-wrapv", "-ffp-contract=fast", "-fno-math-errno"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[native], options={"bdist_wheel": {"py_limited_api": "cp311"}})
