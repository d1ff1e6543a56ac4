import errno
import json
import os
import subprocess
import sys
import threading
import warnings
from collections import namedtuple
from dataclasses import make_dataclass
from enum import Enum
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.parallel import run_many
from spatiotorch.parallel.fingerprint import Fingerprints


def recomputed():
    return pytest.warns(SpatiotorchWarning, match="computed again")


def unrepeatable(task, seed):
    """A value that comes back the same only from the store."""
    return os.urandom(8).hex()


def test_a_rerun_skips_what_finished_before_an_interruption(tmp_path):
    def work(task, seed):
        with open(tmp_path / "calls", "a") as file:
            file.write(task)
        if not (tmp_path / "mended").exists():
            if task == "b":
                raise ValueError("fails")
            if task == "c":
                raise KeyboardInterrupt
        return task, seed

    tasks = {name: name for name in "abc"}
    with pytest.raises(KeyboardInterrupt):
        run_many(work, tasks, store=tmp_path / "store")
    (tmp_path / "mended").touch()
    second = run_many(work, tasks, store=tmp_path / "store")
    assert run_many(work, tasks, store=tmp_path / "store") == second
    assert (tmp_path / "calls").read_text() == "abcbc"
    assert sorted(json.loads(path.read_text())["value"][0] for path in (tmp_path / "store").iterdir()) == list("abc")


@pytest.mark.parametrize("change", [{"seed": 1}, {"tasks": {"a": 2}}, {"function": lambda task, seed: "other"}])
def test_other_inputs_are_never_answered_from_the_store(tmp_path, change):
    arguments = {"function": unrepeatable, "tasks": {"a": 1}, "store": tmp_path}
    first = run_many(**arguments)
    with recomputed():
        second = run_many(**arguments | change)
    assert second["a"].value != first["a"].value
    assert run_many(**arguments | change) == second


def test_a_file_counts_by_its_contents(tmp_path):
    hauls = tmp_path / "hauls.csv"
    run = partial(run_many, lambda path, seed: path.read_text(), {"cod": hauls}, store=tmp_path / "store")
    hauls.write_text("1")
    run()
    hauls.write_text("2")
    with recomputed():
        assert run()["cod"].value == "2"


@pytest.mark.parametrize("damage", ['{"inputs', "[]", "{}"])
def test_a_damaged_result_is_computed_again(tmp_path, damage):
    run_many(min, {"a": 1}, store=tmp_path)
    next(tmp_path.iterdir()).write_text(damage)
    with recomputed():
        assert run_many(min, {"a": 1}, store=tmp_path)["a"].value == 1


def test_a_skipped_task_repeats_its_warnings(tmp_path):
    def work(task, seed):
        warnings.warn("Not converged", RuntimeWarning, stacklevel=1)

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="Not converged"):
            run_many(work, {"a": 1}, store=tmp_path)


def test_any_name_gets_its_own_file_inside_the_store(tmp_path):
    tasks = dict.fromkeys(["cod/2003", "cod 2003", "Cod 2003", "", "..", "鱈" * 300])
    first = run_many(unrepeatable, tasks, store=tmp_path)
    assert len(list(tmp_path.iterdir())) == len(tasks)
    assert run_many(unrepeatable, tasks, store=tmp_path) == first


def test_what_cannot_be_stored_is_explained(tmp_path):
    assert "must be JSON data" in run_many(lambda task, seed: np.ones(2), {"a": 1}, store=tmp_path)["a"].error
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="task 'a' cannot be compared"):
        run_many(min, {"a": threading.Lock()}, store=tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="as a folder"):
        run_many(min, {"a": 1}, store=tmp_path / "file")


def layer(weight):
    module = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(module.weight, weight)
    return module


def script_class(body):
    scope = {"__name__": "__main__"}
    exec(f"class Base:\n {body}\nclass Settings(Base):\n pass", scope)
    return scope["Settings"]


def loop(value):
    items = [value]
    items.append(items)
    return items


@pytest.mark.parametrize(
    "make",
    [
        lambda x: {"a": [x, {"b", "c"}]},
        lambda x: np.array([[0.5, x]]),
        lambda x: np.array(["a", x], dtype=object),
        lambda x: np.zeros((x, 2 // x)),
        lambda x: np.ma.array([1, 2], mask=[x == 1, False]),
        lambda x: pd.DataFrame({"catch": [0.5, x], "species": ["cod", None]}),
        lambda x: pd.DataFrame({"species": ["cod", f"sole {x}"]}),
        lambda x: pd.DataFrame({"catch": [0.5]}, index=[x]),
        lambda x: pd.DataFrame({f"catch {x}": [0.5]}),
        lambda x: pd.Series(pd.Categorical([1, 2], categories=[x, 3 - x])),
        lambda x: pd.Series(pd.to_datetime([f"200{x}-01-01"], utc=True)),
        lambda x: scipy.sparse.eye_array(3, format="csr") * x,
        lambda x: torch.tensor([0.5, x]),
        lambda x: partial(max, x),
        lambda x: lambda: x,
        lambda x: eval("lambda: [table for _ in 'a']", {"table": x}),
        lambda x: eval(f"lambda: {x}", {}),
        lambda x: script_class(f"cutoff = {x}"),
        lambda x: script_class(f"cutoff = staticmethod(lambda: {x})"),
        lambda x: script_class(f"cutoff = property(lambda self: {x})"),
        lambda x: make_dataclass("Task", [("cutoff", int, x)], slots=True)(),
        lambda x: Enum("Gear", {"trawl": x}).trawl,
        lambda x: namedtuple("Task", "cutoff")(x),
        layer,
        loop,
    ],
)
def test_fingerprints_follow_value(make):
    assert Fingerprints()(make(1)) == Fingerprints()(make(1)) != Fingerprints()(make(2))


def test_a_script_finds_its_results_in_a_new_process(tmp_path):
    script = """
import os, pandas
from spatiotorch.parallel import run_many
hauls = pandas.DataFrame({"species": ["cod", "sole"], "catch": [1.5, 0]})
def work(task, seed):
    return len(hauls), task in {"cod", "sole", "ling"}, os.getpid()
print(run_many(work, {"a": frozenset(["cod", "sole", "ling"])}, store="store")["a"].value[2])
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": n})
        for n in "12"
    )
    assert int(first) == int(second)


def test_a_full_disk_loses_no_result(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(SpatiotorchWarning, match="the disk is full"):
        outcomes = run_many(min, {"a": 1, "b": 2}, store=tmp_path)
    assert [outcome.value for outcome in outcomes.values()] == [1, 2]
    assert not list(tmp_path.iterdir())
