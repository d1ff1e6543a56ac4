"""Branches of the tree of fronts that are worked on side by side, each lane by a thread.

The trunk is the fronts above the branches, and is done alone. Lanes share no memory, and their results are added in a
fixed order, so the numbers do not depend on which thread is first or on whether there are threads at all.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

Lane = TypeVar("Lane")
Result = TypeVar("Result")

# Lanes make smaller batches and must be handed over, so they have to save at least this share and this many flops.
_LEAST_SHARE = 0.2
_LEAST_FLOPS = 1.2e8
_LONGEST_TRUNK = 64

_pool: ContextVar[Executor | None] = ContextVar("pool", default=None)


def assign_lanes(parent: np.ndarray, cost: np.ndarray, count: int) -> np.ndarray:
    """Each front's lane, or `count` for the trunk. Children come before their parents.

    The trunk grows by the top of the heaviest branch for as long as that may even the lanes out (Geist and Ng 1989).
    """
    lane = np.full(len(parent), count)
    if count < 2:
        return lane
    above, below = parent.tolist(), [*cost.tolist(), 0.0]
    children: list[list[int]] = [[] for _ in below]
    for front, own in enumerate(above):
        below[own] += below[front]
        children[own].append(front)
    branches, trunk = children[-1], 0.0
    best, shortest = {}, below[-1] - max(_LEAST_SHARE * below[-1], _LEAST_FLOPS)
    for _ in range(_LONGEST_TRUNK):
        if not branches or trunk + (below[-1] - trunk) / count >= shortest:
            break
        branches.sort(key=lambda front: -below[front])
        loads, chosen = [(0.0, number) for number in range(count)], {}
        for front in branches:
            load, chosen[front] = loads[0]
            heapq.heapreplace(loads, (load + below[front], chosen[front]))
        if trunk + max(loads)[0] < shortest:
            best, shortest = chosen, trunk + max(loads)[0]
        trunk += cost[branches[0]]
        branches = branches[1:] + children[branches[0]]
    for front in reversed(range(len(above))) if best else ():
        lane[front] = best.get(front, count if above[front] < 0 else lane[above[front]])
    return lane


@contextmanager
def lanes_on(pool: Executor | None) -> Iterator[None]:
    """Let this thread's factorizations hand lanes to the pool."""
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)


def side_by_side(work: Callable[[Lane], Result], lanes: Sequence[Lane]) -> list[Result]:
    if (pool := _pool.get()) is None or not lanes:
        return [work(lane) for lane in lanes]
    others = [pool.submit(work, lane) for lane in lanes[1:]]
    try:
        return [work(lanes[0]), *(other.result() for other in others)]
    finally:
        wait(others)
