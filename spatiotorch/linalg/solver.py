"""The sparse Cholesky solver: one analysis of a pattern, then any number of factorizations of its values."""

import functools
import math
from typing import Any, final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg import costs, ordering
from spatiotorch.linalg.batched import plan as batched
from spatiotorch.linalg.batched.copies import on_device, repeated
from spatiotorch.linalg.batched.factor import BatchedFactor, BatchedFactors
from spatiotorch.linalg.checks import check_values
from spatiotorch.linalg.compiling import saying_if_compiling
from spatiotorch.linalg.cpu import plan as cpu
from spatiotorch.linalg.cpu.factor import CompiledFactor, blas_libraries
from spatiotorch.linalg.factor import Factor, Factors, not_positive_definite
from spatiotorch.linalg.fronts import Elimination, Fronts, eliminate, form_fronts, front_costs
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.memory import available_memory, require_memory
from spatiotorch.linalg.pattern import Pattern

_ADVICE = (
    "Use a coarser mesh (a larger cutoff or fewer knots), fewer times or species, "
    "or independent years in place of correlated ones."
)
# METIS takes about as long for each edge of the graph as this many flops.
_METIS_COST = 5e3
_CPU = torch.device("cpu")


@final
class Solver(Constant):
    """The analysis of a pattern. It raises TooLargeError if a factor and its selected inverse would not fit.

    `flops` counts the arithmetic of one factorization without padding, and `memory` is the estimated peak in bytes.
    On the CPU the work is one compiled pass. That of a small matrix is divided among `threads` within
    `using_thread_pool`; for a larger one, BLAS shares out the products better. `batched` asks for the torch calls that
    every other device uses.
    """

    def __init__(self, pattern: Pattern, *, batched: bool = False, threads: int = 1) -> None:
        super().__init__()
        self.pattern, self._batched = pattern, batched
        self.flops, self.memory, self.threads = 0.0, 0, threads
        if pattern.size:
            tree, fronts = _choose_order(pattern, costs.CPU)
            self.threads = threads if tree.flops < costs.SMALL_FLOPS else 1
            self._layout = cpu.Layout(fronts, self.threads)
            self.flops, self.memory = tree.flops, self._layout.memory(pattern.nnz)
            self._require(self.memory, _CPU)

    def factor(self, values: Tensor, *, check: bool = True) -> Factor:
        """Factor the matrix with these values, on their device, or raise NotPositiveDefiniteError.

        Without `check` the host does not wait for a device, and a failure there shows as a `logdet` that is not finite.
        """
        check_values(values, self.pattern.nnz)
        if not self.pattern.size:
            return Factor(0, values.new_zeros(()))
        if values.is_cpu and not self._batched:
            return CompiledFactor(self._cached("compiled", lambda: cpu.Plan(self.pattern, self._layout)), values)
        factor = BatchedFactor.of(self._plan_on(values.device), values)
        if check and not math.isfinite(factor.logdet):
            raise not_positive_definite()
        return factor

    def factor_each(self, values: Tensor) -> Factors:
        """Factor a matrix for each row of `values`. On a device that takes as many calls as one matrix does."""
        if values.ndim != 2 or not len(values):
            raise InputError(f"Expected a row of values for each matrix, but got shape {list(values.shape)}.")
        check_values(values[0], self.pattern.nnz)
        if not self.pattern.size or (values.is_cpu and not self._batched):
            members = list(map(self.factor, values))
            return Factors(members, torch.stack([member.logdet for member in members]))
        device, copies = values.device, len(values)
        single = self._plan_on(device)
        self._require(copies * self._for_devices[1], device)
        # Only the latest plan for several is kept, with its workspaces.
        several = self._cache.pop("several", None)
        if several is None or (several.copies, several.device) != (copies, device):
            several = on_device(repeated(self._for_devices[0], copies), device)
        self._cache["several"] = several
        factors = BatchedFactors(single, several, values)
        if not math.isfinite(factors.logdet.sum()):
            raise not_positive_definite()
        return factors

    def most_at_once(self, device: torch.device) -> int:
        """How many matrices `factor_each` should be given: as many as fill half of the free memory."""
        return max(1, available_memory(device) // (2 * self._for_devices[1])) if self.pattern.size else 1

    def release(self) -> None:
        """Free the workspaces that are kept for the next factorization."""
        self._cache.pop("several", None)
        for plan in self._cache.values():
            if isinstance(plan, cpu.Plan | batched.Plan):
                plan.release()

    @property
    def _for_devices(self) -> tuple[batched.Plan, int]:
        """The batched plan on the host, and the bytes that it takes."""

        def build() -> tuple[batched.Plan, int]:
            layout = batched.Layout(_choose_order(self.pattern, costs.DEVICE)[1])
            return batched.Plan(self.pattern, layout), layout.memory(self.pattern.nnz)

        return self._cached("for devices", build)

    def _plan_on(self, device: torch.device) -> batched.Plan:
        def build() -> batched.Plan:
            self._require(self._for_devices[1], device)
            return on_device(self._for_devices[0], device)

        return self._cached(device, build)

    def _require(self, memory: int, device: torch.device) -> None:
        require_memory(memory, f"Factoring the matrix of {self.pattern.size:,} latent values", _ADVICE, device)


def _choose_order(pattern: Pattern, prices: costs.Costs) -> tuple[Elimination, Fronts]:
    """The cheapest of a few orders by the cost model, each with the dense rows last."""
    graph = ordering.adjacency(pattern)
    is_dense = ordering.dense_rows(graph)
    dense, sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    core = graph[sparse][:, sparse] if len(dense) else graph

    def price(order: np.ndarray) -> tuple[Elimination, Fronts]:
        tree = eliminate(graph, np.concatenate([sparse[order], dense]))
        return tree, form_fronts(tree, prices)

    def cost(candidate: tuple[Elimination, Fronts]) -> float:
        return front_costs(candidate[1], prices).sum() + prices.level * candidate[1].height.max()

    candidates = [price(ordering.minimum_fill(core))]
    # METIS tends to save a few tenths of each factorization, which must repay its own time early in a fit.
    if core.nnz and ordering.has_metis() and cost(candidates[0]) > 1.5 * _METIS_COST * core.nnz:
        # Even cuts suit one mesh; uneven ones find the years that hang from a shared field.
        candidates.append(price(ordering.nested_dissection(core, 200)))
        if cost(candidates[1]) > 0.6 * cost(candidates[0]):
            candidates.append(price(ordering.nested_dissection(core, 500)))
    return min(candidates, key=cost)


def logdet(solver: Solver, values: Tensor) -> Tensor:
    """log det H, differentiable once in `values`: its gradient is the selected inverse, found only when asked for."""
    return _Logdet.apply(solver, values)


class _Logdet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, values: Tensor) -> Tensor:
        ctx.pattern, ctx.factor = solver.pattern, solver.factor(values)
        ctx.save_for_backward(values)
        # Returning the factor's own tensor would tie the factor and the graph in a cycle.
        return ctx.factor.logdet.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        inverse = _SelectedInverse.apply(ctx.factor, *ctx.saved_tensors)
        return None, grad * ctx.pattern.multiplicity(grad.device) * inverse


class _SelectedInverse(torch.autograd.Function):
    """Ties the inverse to the values, so that a second derivative fails and is not taken for zero."""

    @staticmethod
    def forward(ctx: Any, factor: Factor, values: Tensor) -> Tensor:
        return factor.selected_inverse()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError("A sparse log-determinant can be differentiated only once.")


@functools.cache
def warm_up() -> None:
    """Load the compiled loops and BLAS now, so that the first fit's time is its own. The first call ever compiles."""
    with saying_if_compiling():
        _use_every_loop()
    blas_libraries()


def _use_every_loop() -> None:
    rows = np.arange(1, 200)
    pattern = Pattern(200, rows, rows - 1)
    pattern.locate(rows, rows)
    values = 4 - 1.5 * pattern.multiplicity(_CPU)
    x = values.new_ones(200, 2)
    pattern.matvec(values, x)
    pattern.matvec(values, x[:, 0])
    factor = Solver(pattern).factor(values)
    factor.selected_inverse()
    factor.solve(x)
    factor.solve(x[:, 0])
