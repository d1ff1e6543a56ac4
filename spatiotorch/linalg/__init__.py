"""Fixed sparsity patterns, ordering, Cholesky factors and selected inverses.
It knows no statistics, and imports only our errors and messages."""

from spatiotorch.linalg.factor import Factor
from spatiotorch.linalg.matrix import SparseMatrix, as_scipy
from spatiotorch.linalg.memory import available_memory, require_memory
from spatiotorch.linalg.pattern import Pattern
from spatiotorch.linalg.small_matrices import eigh
from spatiotorch.linalg.solver import Solver, logdet, warm_up
from spatiotorch.linalg.subtree_threads import using_thread_pool
