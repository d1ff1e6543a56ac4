"""Fixed sparsity patterns, ordering, Cholesky factors and selected inverses. This layer knows no statistics."""

from spatiotorch.linalg.factor import Factor
from spatiotorch.linalg.matrix import SparseMatrix, as_scipy
from spatiotorch.linalg.memory import available_memory, require_memory
from spatiotorch.linalg.pattern import Pattern
from spatiotorch.linalg.solver import Solver, logdet, warm_up
from spatiotorch.linalg.subtree_threads import lanes_on

__all__ = [
    "Factor",
    "Pattern",
    "Solver",
    "SparseMatrix",
    "as_scipy",
    "available_memory",
    "lanes_on",
    "logdet",
    "require_memory",
    "warm_up",
]
