"""A real scheduler and two worker processes, on loopback."""

import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager

import pandas as pd
import pytest

from spatiotorch.errors import InputError
from spatiotorch.parallel import run_many, workers
from tests.projects import command, fit_command, project, summary_of

pytest.importorskip("distributed")

SERVE = """
import asyncio, sys
from distributed import Scheduler, Worker

async def serve(role, argument):
    local = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    if role == "scheduler":
        server = Scheduler(allowed_failures=int(argument), **local)
    else:
        server = Worker(argument, nthreads=1, **local)
    async with server:
        print(server.address, flush=True)
        await server.finished()

asyncio.run(serve(*sys.argv[1:]))
"""


@contextmanager
def serving(role, argument, folder):
    arguments = [sys.executable, "-c", SERVE, role, argument]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder), "OMP_NUM_THREADS": "2"}
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("fatal", "always"), [(3, False), (7, True)])
def test_a_worker_killed_midway_does_not_stop_the_rest(tmp_path, fatal, always):
    def work(task, seed):
        from threadpoolctl import threadpool_info

        if task == fatal and (always or not (tmp_path / "killed").exists()):
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), 9)
        if task == 5:
            warnings.warn("Flat direction", RuntimeWarning, stacklevel=1)
        time.sleep(0.02)
        return {"seed": seed, "inverse": 1 / task, "threads": max(pool["num_threads"] for pool in threadpool_info())}

    tasks = {f"fold {number}": number for number in range(8)}
    with ExitStack() as stack:
        scheduler = stack.enter_context(serving("scheduler", "0" if always else "3", tmp_path))
        address = scheduler.stdout.readline().strip()
        pair = [stack.enter_context(serving("worker", address, tmp_path)) for _ in range(2)]
        assert all(worker.stdout.readline().startswith("tcp://127.0.0.1:") for worker in pair)
        with pytest.warns(RuntimeWarning, match="Flat direction .task 'fold 5'"):
            outcomes = run_many(work, tasks, scheduler=address, seed=7, store=tmp_path / "store")
        assert int((tmp_path / "killed").read_text()) in [worker.pid for worker in pair]

    assert list(outcomes) == list(tasks)
    assert outcomes.pop("fold 0").error.startswith("ZeroDivisionError")
    if always:
        assert "worker process died" in outcomes.pop("fold 7").error
    here = run_many(lambda task, seed: seed, tasks, seed=7)
    for name, outcome in outcomes.items():
        assert outcome.value == {"seed": here[name].value, "inverse": 1 / tasks[name], "threads": 1}
    assert len(list((tmp_path / "store").iterdir())) == len(outcomes)


def test_the_command_line_fits_on_a_cluster(tmp_path, monkeypatch):
    project(tmp_path, name="good.yaml")
    project(tmp_path, ("depth", "dept"), name="bad.yaml")
    with ExitStack() as stack:
        address = stack.enter_context(serving("scheduler", "0", tmp_path)).stdout.readline().strip()
        assert stack.enter_context(serving("worker", address, tmp_path)).stdout.readline().startswith("tcp://")
        # The worker stays in the folder where it began, so it must be sent whole paths.
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("spatiotorch.runs.fit_run.fit_run", lambda *_: pytest.fail("fitted in this process"))
        done = command("fit", "bad.yaml", "good.yaml", "--out", "runs", "--no-figures", "--scheduler", address)
        alone = [fit_command(f"{name}.yaml", name, "--scheduler", address) for name in ("good", "bad")]
    assert [one.code for one in alone] == [0, 2]
    assert alone[1].err.startswith("Error: There is no column 'dept'")
    assert (done.code, "bad: There is no column 'dept'" in done.err) == (2, True)
    runs = pd.read_csv("runs/runs.csv")
    assert runs["status"].tolist() == ["failed", "converged"]
    assert runs["aic"][1] == pytest.approx(summary_of(tmp_path / "runs" / "good")["aic"])
    assert runs["aic"][1] == pytest.approx(summary_of(tmp_path / "good")["aic"])


def test_an_address_with_no_scheduler(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No dask scheduler answers"):
            run_many(max, {"a": 1}, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
