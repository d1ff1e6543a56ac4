"""Functions that go to workers are defined inside the tests, so that they travel by value."""

import math
import os
import sys
import threading
import time
import warnings

import joblib
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as some

from spatiotorch.errors import InputError, NumericalError, SpatiotorchWarning
from spatiotorch.parallel import run_many
from spatiotorch.parallel.task import input_fault


def seeds(names, **options):
    return {name: o.value for name, o in run_many(lambda _, seed: seed, dict.fromkeys(names), **options).items()}


@given(some.lists(some.text(), min_size=2, max_size=6, unique=True), some.integers())
def test_a_seed_depends_on_the_name_and_the_base_seed_alone(names, seed):
    together = seeds(names, seed=seed)
    assert list(together) == names
    assert together == {name: seeds([name], seed=seed)[name] for name in reversed(names)}
    assert len({*together.values(), *seeds(names, seed=seed + 1).values()}) == 2 * len(names)
    assert all(0 <= value < 2**32 for value in together.values())


def test_one_worker_is_this_process_and_failures_leave_the_rest():
    def work(task, seed):
        if task == "exit":
            sys.exit(4)
        if task == "input":
            raise InputError("No column 'depth'.")
        return os.getpid() // task

    outcomes = run_many(work, {"zero": 0, "exit": "exit", "input": "input", "fine": 1})
    assert outcomes["zero"].error.startswith("ZeroDivisionError")
    assert "test_run.py, line" in outcomes["zero"].error
    assert outcomes["exit"].error.startswith("SystemExit: 4")
    assert (outcomes["input"].value, outcomes["input"].error) == (None, "InputError: No column 'depth'.")
    assert (outcomes["fine"].value, outcomes["fine"].error) == (os.getpid(), None)
    assert 0 < outcomes["fine"].seconds < 60


def test_local_processes_survive_deaths_and_share_the_cores(monkeypatch):
    def work(task, seed):
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        if task == "die":
            os._exit(1)
        if task == "warn":
            warnings.warn("Range beyond the domain", SpatiotorchWarning, stacklevel=1)
        if task == "lock":
            return threading.Lock()
        return {"seed": seed, "pid": os.getpid(), "threads": max(pool["num_threads"] for pool in threadpool_info())}

    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    tasks = {"a": "", "dies": "die", "unsendable": threading.Lock(), "b": "warn", "unreturnable": "lock", "c": ""}
    with pytest.warns(SpatiotorchWarning, match=r"^Range beyond the domain \(task 'b'\)$"):
        outcomes = run_many(work, tasks, workers=2, seed=5)
    assert list(outcomes) == list(tasks)
    assert "worker process died" in outcomes["dies"].error
    assert math.isnan(outcomes["dies"].seconds)
    assert "cannot be sent" in outcomes["unsendable"].error
    assert "pickle" in outcomes["unreturnable"].error
    assert {name: outcomes[name].value["seed"] for name in "abc"} == seeds("abc", seed=5)
    for name in "abc":
        assert outcomes[name].value["pid"] != os.getpid()
        assert outcomes[name].value["threads"] <= max(1, joblib.cpu_count() // 2)


def test_a_worker_ends_once_no_task_is_left_for_it(tmp_path):
    def work(task, seed):
        mark = tmp_path / "pid"
        if task == "short":
            (tmp_path / "part").write_text(str(os.getpid()))
            return (tmp_path / "part").rename(mark)
        for _ in range(600):
            if mark.exists() and not psutil.pid_exists(int(mark.read_text())):
                return "ended"
            time.sleep(0.1)
        return "still there"

    assert run_many(work, {"short": "short", "long": "long"}, workers=2)["long"].value == "ended"


def test_bad_input_is_known_from_an_outcome():
    def work(kind, seed):
        raise kind("Mend: this.")

    kinds = [InputError, *InputError.__subclasses__(), NumericalError, ValueError]
    outcomes = run_many(work, {kind.__name__: kind for kind in kinds})
    for kind in kinds:
        assert input_fault(outcomes[kind.__name__].error) == ("Mend: this." if issubclass(kind, InputError) else None)


def test_a_warning_keeps_its_class_and_comes_once_a_task():
    def work(task, seed):
        for _ in range(3):
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)

    with pytest.warns(RuntimeWarning) as caught:
        run_many(work, {"a": 1, "b": 2})
    assert [str(warning.message) for warning in caught] == ["overflow (task 'a')", "overflow (task 'b')"]


def test_progress_counts_failures_and_is_silent_unless_asked(capsys):
    run_many(lambda task, seed: 1 / task, {"a": 0, "b": 1})
    assert capsys.readouterr() == ("", "")
    run_many(lambda task, seed: 1 / task, {"a": 0, "b": 1}, progress=True)
    shown = capsys.readouterr().err
    assert "1 failed" in shown
    assert "2/2" in shown


def test_no_tasks_start_no_workers():
    assert run_many(max, {}, workers=None) == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": 3}, "callable"),
        ({"tasks": ["a"]}, "must be a dict"),
        ({"tasks": {1: 1}}, "names in text"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 1.5}, "whole number"),
        ({"seed": None}, "seed must"),
        ({"scheduler": ""}, "address"),
        ({"scheduler": "unused", "workers": 2}, "not both"),
        ({"function": threading.Lock().acquire, "workers": 2}, "cannot be sent"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        run_many(**{"function": max, "tasks": {"a": 1}} | arguments)


def test_a_scheduler_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"spatiotorch\[cluster\]"):
        run_many(max, {"a": 1}, scheduler="unused")
