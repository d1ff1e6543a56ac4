"""Where tasks run: in this process, on local processes, or on a dask.distributed cluster.

Each backend yields (name, record) as tasks finish, one for every task.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from typing import Any

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from spatiotorch.errors import InputError
from spatiotorch.memory import SHARERS, sharers
from spatiotorch.parallel.task import Record, attempt, describe, lost

Function = Callable[[Any, int], Any]
SeededTasks = Mapping[str, tuple[Any, int]]
Finished = Generator[tuple[str, Record], None, None]

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "LOKY_MAX_CPU_COUNT",  # so that a task which itself asks for all cores gets only its worker's share
)
WORKER_DIED = "The worker process died while it ran this task. It may have run out of memory: try fewer workers."
CONNECT_SECONDS = 30

# Warning filters and thread counts belong to a whole process, so a cluster's worker takes one task at a time.
_one_at_a_time = threading.Lock()


def in_this_process(function: Function, tasks: SeededTasks) -> Finished:
    for name, (task, seed) in tasks.items():
        yield name, attempt(function, task, seed)


def on_local_processes(function: Function, tasks: SeededTasks, workers: int) -> Finished:
    """Each worker is a pool of its own, because one death breaks a whole pool and would hide whose it was."""
    workers = min(workers, len(tasks))
    environment = dict.fromkeys(THREAD_VARIABLES, str(_threads_each(workers))) | {SHARERS: str(workers * sharers())}
    packed_function = _pack_function(function)
    waiting = deque(tasks)
    pools: list[ProcessPoolExecutor] = []
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future, tuple[str, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                name = waiting.popleft()
                try:
                    packed_task = cloudpickle.dumps(tasks[name])
                except Exception as error:
                    yield name, _unsent(error)
                    continue
                if not idle:
                    pools.append(ProcessPoolExecutor(max_workers=1, env=environment))
                    idle.append(pools[-1])
                pool = idle.pop()
                try:
                    running[pool.submit(_attempt_packed, packed_function, packed_task)] = name, pool
                except BrokenProcessPool:
                    waiting.appendleft(name)  # the worker died while idle, which is no fault of this task
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, pool = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    yield name, lost(WORKER_DIED)
                else:
                    idle.append(pool)
                    yield name, _collect(future)
            # A worker with nothing left to do gives back its memory while the others finish.
            while idle and not waiting:
                pools.remove(pool := idle.pop())
                pool.shutdown()
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=pool not in idle)


def on_cluster(function: Function, tasks: SeededTasks, address: str) -> Finished:
    """The scheduler moves a dead worker's task to another, and gives up on one that keeps killing its workers."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("A scheduler needs dask.distributed: pip install 'spatiotorch[cluster]'.") from error
    packed_function = _pack_function(function)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler` and give the "
            "address that it prints, as in tcp://HOST:8786."
        ) from error
    try:
        # Sent once, as a task of its own: unlike scattered data, the scheduler can make it again when a worker dies.
        shared = client.submit(bytes, packed_function, pure=False)
        packed = {}
        for name, task in tasks.items():
            try:
                packed[name] = cloudpickle.dumps(task)
            except Exception as error:
                yield name, _unsent(error)

        def submit(name: str) -> Any:
            return client.submit(_attempt_on_cluster, shared, packed[name], pure=False)

        def died(future: Any) -> bool:
            return future.status == "error" and isinstance(future.exception(), distributed.KilledWorker)

        names = {submit(name): name for name in packed}
        for future in distributed.as_completed(list(names), loop=client.loop):
            if not died(future):
                yield names.pop(future), _collect(future)
        # The scheduler also blames the tasks that were only waiting at a worker when it died, so each is tried alone.
        for name in names.values():
            future = submit(name)
            record = _collect(future)
            yield name, lost(WORKER_DIED) if died(future) else record
    finally:
        client.close()


def _threads_each(workers: int) -> int:
    """An equal share of the cores, or fewer if the user asked for fewer."""
    share = max(1, cpu_count() // workers)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(share, int(asked)) if asked.isdecimal() and int(asked) > 0 else share


def _pack_function(function: Function) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"The function cannot be sent to a worker ({error}). Open files and connections inside it, "
            "or use workers=1."
        ) from error


def _unsent(error: Exception) -> Record:
    return lost(f"The task cannot be sent to a worker: {describe(error)}")


def _attempt_packed(function: bytes, task: bytes) -> bytes:
    """Packing by hand makes an object that cannot travel the failure of one task, and not of the pool."""
    return cloudpickle.dumps(attempt(cloudpickle.loads(function), *cloudpickle.loads(task)))


def _attempt_on_cluster(function: bytes, task: bytes) -> bytes:
    from distributed import get_worker

    threads = get_worker().state.nthreads
    with _one_at_a_time, ExitStack() as restore:
        # Unpacked first, so that the libraries which the task imports are there to be limited.
        unpacked = cloudpickle.loads(function), *cloudpickle.loads(task)
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        restore.enter_context(threadpool_limits(threads))
        return cloudpickle.dumps(attempt(*unpacked))


def _collect(future: Any) -> Record:
    try:
        return cloudpickle.loads(future.result())
    except Exception as error:
        return lost(f"The task or its result was lost between processes: {describe(error)}")
