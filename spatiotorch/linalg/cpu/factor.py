"""A Cholesky factor on the CPU: its memory, its threads, and the calls of the compiled passes."""

import functools
import math
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.linalg.cpu import kernels
from spatiotorch.linalg.cpu.plan import Plan
from spatiotorch.linalg.cpu.products import BLOCK
from spatiotorch.linalg.factor import Factor, not_positive_definite
from spatiotorch.linalg.memory import allocate
from spatiotorch.linalg.subtree_threads import map_on_threads

# Fresh pages are slow to touch, so arrays of up to this many numbers are kept for the next call.
_MOST_KEPT = 30_000_000
_MOST_SPARES = 4
_COLUMNS_AT_ONCE = 256
# No product of a smaller front is shared among threads by BLAS.
_LEAST_THREADED_ROWS = 100


@final
class CompiledFactor(Factor):
    def __init__(self, plan: Plan, values: Tensor) -> None:
        self._plan, (self._factor, give_back) = plan, _taken(plan, "factor", plan.stored)
        weakref.finalize(self, give_back)
        entries = np.append(values.detach().numpy(), 1.0)
        with _working(plan) as work:

            def factorize(steps: np.ndarray) -> float:
                return kernels.factorize(plan.indices, steps, steps is plan.trunk, entries, work, self._factor)

            logdet = sum(map_on_threads(factorize, plan.subtrees)) + factorize(plan.trunk)
        # A NaN or an infinity anywhere in H reaches a pivot.
        if not math.isfinite(logdet):
            raise not_positive_definite()
        super().__init__(plan.size, values.new_tensor(logdet))

    def selected_inverse(self) -> Tensor:
        plan, selected = self._plan, np.empty(self._plan.nnz + 1)
        with _working(plan) as work:

            def invert(steps: np.ndarray) -> None:
                kernels.invert(plan.indices, steps, steps is plan.trunk, self._factor, work, selected)

            invert(plan.trunk)
            map_on_threads(invert, plan.subtrees)
        return torch.from_numpy(selected[:-1])

    def _substitute(self, b: Tensor, forward: bool) -> Tensor:
        given, halves = b.detach().numpy().reshape(len(b), -1), (True, False) if forward else (False,)
        if given.shape[1] == 1:
            x = np.append(given, 0.0)
            for half in halves:
                kernels.substitute_vector(self._plan.indices, self._factor, x, half)
            return torch.from_numpy(x[:-1]).reshape(b.shape)
        solution = np.empty(given.shape)
        with _blas_threads(self._plan):
            for start in range(0, given.shape[1], _COLUMNS_AT_ONCE):
                part = slice(start, start + _COLUMNS_AT_ONCE)
                width = given[:, part].shape[1]
                x = np.zeros((len(b) + 1, width + -width % BLOCK))
                x[:-1, :width] = given[:, part]
                for half in halves:
                    kernels.substitute_matrix(self._plan.indices, self._factor, x, half)
                solution[:, part] = x[:-1, :width]
        return torch.from_numpy(solution)


def _taken(plan: Plan, kind: str, length: int) -> tuple[np.ndarray, Callable[[], None]]:
    """An array that nothing else is using, and the function to call when it is free again."""
    spares: deque[np.ndarray] = plan._cached(kind, lambda: deque(maxlen=_MOST_SPARES * (length < _MOST_KEPT)))
    try:
        array = spares.pop()
    except IndexError:
        array = allocate(length, torch.device("cpu")).numpy()
    return array, lambda: spares.append(array)


@contextmanager
def _working(plan: Plan) -> Iterator[np.ndarray]:
    work, give_back = _taken(plan, "workspace", plan.workspace)
    with _blas_threads(plan):
        yield work
    give_back()


@contextmanager
def _blas_threads(plan: Plan) -> Iterator[None]:
    """SciPy's BLAS has threads of its own, which must keep to what torch is allowed."""
    wanted = torch.get_num_threads()
    libraries = blas_libraries() if plan.indices.tallest >= _LEAST_THREADED_ROWS else []
    changed = [(library, count) for library in libraries if (count := library.num_threads) != wanted]
    for library, _ in changed:
        library.set_num_threads(wanted)
    try:
        yield
    finally:
        for library, count in changed:
            library.set_num_threads(count)


@functools.cache
def blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
