"""The cost model that chooses the order, the fronts and their groups. It decides speed, never an answer.

A front has k pivots and r boundary rows. Costs are in flops at the rate of a dense product, and cover one
factorization, one selected inverse and a few solves.
"""

from typing import NamedTuple


class Costs(NamedTuple):
    front: float  # of one more front in a group
    group: float  # of the calls that one more group makes
    entries: float  # the most that the fronts of a group may hold together
    panel: int  # pivots eliminated at once in a small front


# Groups stay small enough for the processor's cache.
CPU = Costs(front=4e4, group=4e6, entries=4e5, panel=64)
FRONT_BY_FRONT = Costs(front=3e6, group=0.0, entries=0.0, panel=64)
# On a GPU a call costs as much as a great deal of arithmetic.
LEVELS = Costs(front=3e6, group=1e9, entries=6e7, panel=512)

# Up to about this many flops a factorization, its operations are too small for torch to share among threads.
SMALL_FLOPS = 3e9
