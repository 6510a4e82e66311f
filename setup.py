"""Builds the samplers' kernel and the simulator's loop. Without GCC or Clang, torch stands in."""

import platform
import sys
from glob import glob

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

# On Linux torch's threads are OpenMP's, and the kernel shares them. Elsewhere it takes one.
THREADS = ["-fopenmp"] if sys.platform == "linux" else []


def extension(name: str, source: str, *flags: str) -> Pybind11Extension:
    return Pybind11Extension(
        f"torchrem.{name}",
        [f"csrc/{source}.cpp"],
        depends=sorted(glob("csrc/**/*.h", recursive=True)),
        cxx_std=17,
        extra_compile_args=["-O3", "-fno-math-errno", "-Wno-psabi", *THREADS, *flags],
        extra_link_args=THREADS,
        optional=True,
    )


modules = [
    extension("inference._kernel", "kernel"),
    extension("replay._steps", "replay"),
    # Fused multiply-adds would round the times differently from torch.
    extension("simulation._loop", "simulation/loop", "-ffp-contract=off"),
]
if platform.machine() == "x86_64":
    modules.append(extension("inference._kernel_avx2", "kernel_avx2", "-mavx2", "-mfma"))
setup(ext_modules=[] if sys.platform == "win32" else modules)
