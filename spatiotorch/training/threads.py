"""How a fit spends the threads that torch is allowed.

Sharing out each operation pays only when the operations are large; the small ones of most models get slower. Such a
model runs each operation on one thread, and uses the others for whole evaluations that do not depend on each other.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from spatiotorch.laplace.engine import Engine

# Only the solver runs side by side, so more evaluations than this would wait for their turn at the model.
MOST_AT_ONCE = 4


@contextmanager
def spare_threads(engine: Engine) -> Iterator[int]:
    """Gives the number of evaluations to run at once."""
    allowed = torch.get_num_threads()
    # Only under OpenMP can the number of threads be changed after they have been used.
    if allowed == 1 or not (engine.has_small_operations and torch.backends.openmp.is_available()):
        yield 1
        return
    torch.set_num_threads(1)
    try:
        yield min(allowed, MOST_AT_ONCE)
    finally:
        torch.set_num_threads(allowed)
