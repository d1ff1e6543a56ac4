"""Subtrees of the tree of fronts, dealt among threads.

The trunk is the fronts above the subtrees, and is done alone. Threads share no memory, and their results are added in a
fixed order, so the numbers do not depend on which thread is first or on whether there are threads at all.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")

# Threads make smaller batches and must be handed work, so they have to save at least this share and this many flops.
_LEAST_SHARE = 0.2
_LEAST_FLOPS = 1.2e8
_LONGEST_TRUNK = 64

_pool: ContextVar[Executor | None] = ContextVar("pool", default=None)


def assign_subtrees(parent: np.ndarray, cost: np.ndarray, count: int) -> np.ndarray:
    """Each front's thread, or `count` for the trunk. Children come before their parents.

    The trunk grows by the top of the heaviest subtree for as long as that may even the threads out (Geist and Ng 1989).
    """
    thread = np.full(len(parent), count)
    if count < 2:
        return thread
    above, below = parent.tolist(), [*cost.tolist(), 0.0]
    children: list[list[int]] = [[] for _ in below]
    for front, own in enumerate(above):
        below[own] += below[front]
        children[own].append(front)
    subtrees, trunk = children[-1], 0.0
    best, shortest = {}, below[-1] - max(_LEAST_SHARE * below[-1], _LEAST_FLOPS)
    for _ in range(_LONGEST_TRUNK):
        if not subtrees or trunk + (below[-1] - trunk) / count >= shortest:
            break
        subtrees.sort(key=lambda front: -below[front])
        loads, chosen = [(0.0, number) for number in range(count)], {}
        for front in subtrees:
            load, chosen[front] = loads[0]
            heapq.heapreplace(loads, (load + below[front], chosen[front]))
        if trunk + max(loads)[0] < shortest:
            best, shortest = chosen, trunk + max(loads)[0]
        trunk += cost[subtrees[0]]
        subtrees = subtrees[1:] + children[subtrees[0]]
    for front in reversed(range(len(above))) if best else ():
        thread[front] = best.get(front, count if above[front] < 0 else thread[above[front]])
    return thread


@contextmanager
def using_thread_pool(pool: Executor | None) -> Iterator[None]:
    """Let this thread's factorizations hand subtrees to the pool."""
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)


def map_on_threads(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    if (pool := _pool.get()) is None or not tasks:
        return [work(task) for task in tasks]
    others = [pool.submit(work, task) for task in tasks[1:]]
    try:
        return [work(tasks[0]), *(other.result() for other in others)]
    finally:
        wait(others)
