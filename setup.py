"""Builds the samplers' kernel. Without GCC or Clang the install goes on, and torch stands in."""

import platform
import sys
from glob import glob

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

# On Linux torch's threads are OpenMP's, and the kernel shares them. Elsewhere it takes one.
THREADS = ["-fopenmp"] if sys.platform == "linux" else []


def kernel(name: str, *flags: str) -> Pybind11Extension:
    return Pybind11Extension(
        f"torchrem.inference._{name}",
        [f"csrc/{name}.cpp"],
        depends=sorted(glob("csrc/*.h")),
        cxx_std=17,
        extra_compile_args=["-O3", "-fno-math-errno", "-Wno-psabi", *THREADS, *flags],
        extra_link_args=THREADS,
        optional=True,
    )


kernels = [kernel("kernel")]
if platform.machine() == "x86_64":
    kernels.append(kernel("kernel_avx2", "-mavx2", "-mfma"))
setup(ext_modules=[] if sys.platform == "win32" else kernels)
