"""The cost model that chooses the order and the fronts. It decides speed, never an answer.

A front has k pivots and r boundary rows. Costs are in flops at the rate of a dense product, and cover one
factorization, one selected inverse and a few solves.
"""

from typing import Any, NamedTuple

from spatiotorch.linalg.compiling import compiled


class Costs(NamedTuple):
    front: float  # of one more front
    entry: float  # of the passes over each entry of a front
    stored: float  # of the passes over each entry of the factor
    pivot: float  # of the small Cholesky factors and their inverses, for each pivot
    level: float  # of one more level in the tree, whose fronts must wait for those below


CPU = Costs(front=3e4, entry=60.0, stored=150.0, pivot=3e3, level=0.0)
# On a GPU a call costs as much as a great deal of arithmetic.
DEVICE = Costs(front=2e6, entry=50.0, stored=0.0, pivot=0.0, level=1e9)


@compiled
def cost_of(pivots: Any, boundary: Any, costs: Costs) -> Any:
    k, r = 1.0 * pivots, 1.0 * boundary
    return k**3 + 3 * k * r * (k + r) + costs.entry * (k + r) ** 2 + costs.stored * k * r + costs.pivot * k


# Up to about this many flops a factorization, its operations are too small to share among threads.
SMALL_FLOPS = 3e9
