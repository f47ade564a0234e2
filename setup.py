"""Builds the kernel, which needs NumPy's headers. pyproject.toml has the rest."""

from pathlib import Path

import numpy as np
from setuptools import Extension, setup

KERNEL = Path("safe_io_gym/_runtime/kernel")

FLAGS = [
    "-O3",
    "-g0",
    "-fopenmp-simd",
    "-fno-trapping-math",
    "-fno-math-errno",
    "-fstrict-overflow",  # Python's own flags let an index wrap, which spoils vector loads
]

binding = Extension(
    "safe_io_gym._runtime.kernel.binding",
    sources=[(KERNEL / "binding.c").as_posix()],
    depends=sorted(file.as_posix() for file in KERNEL.glob("*.c")),
    include_dirs=[np.get_include()],
    extra_compile_args=FLAGS,
    optional=True,  # where it does not compile, the install goes on, and NumPy does the same work
)

setup(ext_modules=[binding])
