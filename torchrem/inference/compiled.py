"""Compute the sequences' parts of the density with the C++ kernel in csrc/, if it was built."""

from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.design.kernels import Autograd, Factored, Hazard, Kernel, Normaliser, SetNormaliser
from torchrem.design.sparse import Sparse
from torchrem.design.tiles import Tiled
from torchrem.inference.density import Density, Effects, Plain
from torchrem.inference.geometry.warp import Warped
from torchrem.inference.geometry.whitening import Whitening, place
from torchrem.inference.run import Target
from torchrem.inference.spectral import Spectral
from torchrem.priors.population import Population, student_constant
from torchrem.replay.tape import outside
from torchrem.tensors import HOST

MOST_VARYING = 256  # beyond this, LAPACK's blocked factorisation is the quicker
# The kernel gives a sequence one thread, so a few huge ones are better left to torch.
FEW_SEQUENCES, MOST_ENTRIES = 4, 1 << 20


def library() -> ModuleType | None:
    """Import the build of the kernel that suits this processor. Return None if there is none."""
    wide = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    for name in ("_kernel_avx2", "_kernel") if wide else ("_kernel",):
        try:
            return import_module(f"torchrem.inference.{name}")
        except ImportError:
            continue
    return None


def fastest_density(target: Target) -> Density[Any]:
    """Return the compiled density if it suits the target, and otherwise one written in torch."""
    design, module, h = target.fast, library(), target.hierarchy
    # Without correlations, a column that is 0 throughout a sequence costs it next to nothing.
    size = len(h.varying)
    if not target.prior.coupled:
        size = int(h.take_varying(design.magnitude > 0).sum(1).max())
        if size > MOST_VARYING and h.layout.random:
            return Spectral(target)
    suits = size <= MOST_VARYING and target.prior.by_population_alone
    return Compiled(target, module) if module and suits and compiles(design) else Plain(target)


def compiles(design: Design) -> bool:
    """Tell whether the kernel can compute this design's likelihood, and is the quicker at it."""
    if design.device != HOST or any(isinstance(kernel, Autograd) for kernel in design.kernels):
        return False
    matrices = [one for kernel in design.kernels for one in _matrices(kernel).values()]
    entries, sequences = max((one.entries_count for one in matrices), default=0), design.shape[0]
    most = MOST_ENTRIES * sequences if sequences <= FEW_SEQUENCES else 2**31
    return all(kernel.dtype == torch.float64 for kernel in design.kernels) and entries < most


class KernelFrame(NamedTuple):
    """Hold θ for each chain. The kernel needs no `Frame`, as it factorises as it goes."""

    place: Warped
    population: Population

    @property
    def theta(self) -> Tensor:
        return self.place.theta


class Compiled(Density[KernelFrame]):
    """Run the kernel on the CPU, in float64. `Effects.kept` is the gradient in the population."""

    compiled = True

    def __init__(self, target: Target, module: ModuleType) -> None:
        super().__init__(target)
        networks = [kernel_arrays(kernel) for kernel in target.design.kernels]
        self._kernel = module.Kernel(networks, self.hierarchy.layout.varying)

    def frame(self, whitening: Whitening, x: Tensor) -> KernelFrame:
        at = place(whitening, x)
        return KernelFrame(at, self.prior.population(at.theta))

    def effects(self, whitening: Whitening, at: KernelFrame, z: Tensor) -> Effects:
        return self._evaluate(whitening, at.population, z, True)

    def effects_of(self, whitening: Whitening, at: KernelFrame, varying: Tensor) -> Effects:
        return self._evaluate(whitening, at.population, varying, False)

    def by_population(self, whitening: Whitening, at: KernelFrame, effects: Effects) -> Tensor:
        return effects.kept

    def _evaluate(
        self, whitening: Whitening, population: Population, position: Tensor, whitened: bool
    ) -> Effects:
        chains, sequences, varying = position.shape
        terms, student = population.location.shape[-1], self.prior.student
        kept = terms + varying * (1 + student) + population.coupling.shape[-1]
        widths = (varying,), (terms,), (), (terms,), (), (varying,), (kept,)
        # torch's memory and not numpy's, whose alignment, and so a product's rounding, would vary.
        out = Effects(*(position.new_empty(chains, sequences, *width) for width in widths))
        given = [tensor.contiguous() for tensor in (*whitening[:3], *population, position)]
        arrays = ([tensor.numpy() for tensor in some] for some in (given, out))
        work = partial(self._kernel.evaluate, *arrays, whitened, torch.get_num_threads())
        outside(work, given, out)
        if student:
            constant, by_log_nu = student_constant(population.degrees)
            out.log_density.add_(constant.sum(-1))
            out.kept[..., terms + varying :] += by_log_nu
        return out


def _matrices(kernel: Kernel) -> dict[str, Sparse]:
    if not isinstance(kernel, Factored):
        return {}
    matrices = {"columns": kernel.columns.T, "by_sequence": kernel.by_sequence}
    if isinstance(kernel, Hazard):
        return matrices | {"exposure": kernel.exposure}
    assert isinstance(kernel, Normaliser)
    matrices |= {"join": kernel.join, "counts": kernel.sums.counts}
    return matrices if kernel.sums.tree is None else matrices | {"tree": kernel.sums.tree}


def kernel_arrays(kernel: Kernel) -> dict[str, Any]:
    """Return one network's arrays, under the names that the C++ code reads."""

    def arrays(matrix: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        starts, columns = matrix.crow_indices().int(), matrix.col_indices().int()
        return starts.numpy(), columns.numpy(), matrix.values().numpy(), matrix.shape[1]

    dense = {name: getattr(kernel, name) for name in ("observed", "magnitude", "constant")}
    if isinstance(kernel, Normaliser) and kernel.floor:
        dense["floor"] = torch.ones_like(kernel.weight[:, 0])
    sparse: dict[str, Any] = {name: arrays(one.matrix) for name, one in _matrices(kernel).items()}
    if isinstance(kernel, Tiled):
        sparse["slabs"] = [[part.numpy() for part in slab] for slab in kernel.slabs]
    if isinstance(kernel, SetNormaliser):
        starts, row, offset = (part.numpy() for part in kernel.sets.listed())
        sparse["set_receivers"] = starts, row, np.exp(offset), kernel.join.shape[0]
        starts, event, _, events = arrays(kernel.sets_by_sequence.matrix)
        sparse["set_sizes"] = starts, event, kernel.sets.size.double().numpy()[event], events
    return sparse | {name: value.numpy() for name, value in dense.items()}
