"""How a fit spends the threads that torch is allowed.

Sharing out each operation pays only when the operations are large; the small ones of most models get slower. Such a
model runs each operation on one thread, and uses the others for larger pieces that do not depend on each other: the
subtrees of a factorization, and the evaluations that measure the Hessian.
"""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import final

import torch

from spatiotorch.linalg import using_thread_pool


@final
class Threads:
    """`pool` is None except within `shared`."""

    def __init__(self) -> None:
        self.pool: Executor | None = None
        self._kept: Executor | None = None

    def __reduce__(self) -> tuple[type["Threads"], tuple[()]]:
        """A copy starts threads of its own."""
        return Threads, ()

    @contextmanager
    def shared(self, count: int) -> Iterator[None]:
        allowed = torch.get_num_threads()
        # Only under OpenMP can the number of threads be changed after they have been used.
        if min(count, allowed) == 1 or not torch.backends.openmp.is_available():
            yield
            return
        # A new thread takes over torch's setting when it first asks for it. The threads end with this object.
        self.pool = self._kept = self._kept or ThreadPoolExecutor(count, initializer=torch.get_num_threads)
        torch.set_num_threads(1)
        try:
            with using_thread_pool(self.pool):
                yield
        finally:
            self.pool = None
            torch.set_num_threads(allowed)
