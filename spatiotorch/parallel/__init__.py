"""One interface for many fits: species, folds, ranks and replicates, on this machine or a cluster.
It knows no statistics, and imports only `disk`, `memory` and our errors and messages."""

from spatiotorch.parallel.run import run_many
from spatiotorch.parallel.task import Outcome

__all__ = ["Outcome", "run_many"]
