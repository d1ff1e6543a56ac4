"""Stops fits by signals and checks what is left: `python -m tests.cli.kills FOLDER`.

It is a process of its own so that it can fork, which saves each fit the seconds of importing torch.
"""

import json
import os
import random
import shutil
import signal
import sys
import time
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import spatiotorch as st
from tests.projects import fit_command, project, summary_of


def forked(config, run, *flags, after=None, at=None, sign=signal.SIGKILL):
    """The exit code of a fit that gets a signal `after` some seconds, or `at` a call for which that test holds."""
    if not (child := os.fork()):
        code = 1
        try:
            if at is not None:
                sys.addaudithook(lambda event, details: at(event, details) and os.kill(os.getpid(), sign))
            code = fit_command(config, run, *flags).code
        finally:
            os._exit(code)
    if after is not None:
        time.sleep(after)
        os.kill(child, sign)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def nth_change(n, checkpoints):
    """Holds just before the nth rename or removal of a file, among checkpoints or among all the others."""
    seen = count(1)

    def test(event, details):
        name = str(details[0]) if event in ("os.rename", "os.remove") else ""
        return os.path.isfile(name) and (".checkpoint" in name) == checkpoints and next(seen) == n

    return test


def state(run, truths):
    """Which of the finished runs this one loads as. Whatever else is there must be of that same fit."""
    try:
        fit = st.load(run)
    except st.InputError:
        assert not list(run.glob("*.csv"))
        return "checkpoint" if (run / "checkpoint.safetensors").exists() else "nothing"
    (name,) = [name for name, truth in truths.items() if abs(summary_of(truth)["nll"] - fit.nll) < 1e-6]
    np.testing.assert_allclose(fit.parameters["se"], pd.read_csv(truths[name] / "parameters.csv")["se"], rtol=1e-3)
    for path in run.glob("*.csv"):
        np.testing.assert_allclose(
            pd.read_csv(path)["upper"], pd.read_csv(truths[name] / path.name)["upper"], rtol=1e-3
        )
    if (run / "summary.json").exists():
        assert summary_of(run)["nll"] == fit.nll
    return name


def main(folder):
    torch.set_num_threads(1)
    new = project(folder, (", region: side", ""))
    old = project(folder, (", region: side", ""), ("1 + depth", "1"), name="old.yaml")
    truths = {"old": folder / "old", "new": folder / "new"}
    fit_command(old, truths["old"])
    st.load(truths["old"])
    began = time.perf_counter()
    assert forked(new, truths["new"]) == 0
    whole = time.perf_counter() - began

    def resumed(run):
        left = state(run, truths)
        assert fit_command(new, run, "--resume").code == 0
        assert state(run, truths) == "new"
        assert summary_of(run)["finished"]
        return left

    found = {"random": [], "writes": [], "signals": []}
    moments = random.Random(0)
    for n in range(10):
        forked(new, folder / f"random{n}", after=whole * (n + moments.random()) / 10)
        found["random"].append(resumed(folder / f"random{n}"))
    for sign in (signal.SIGINT, signal.SIGTERM):
        code = forked(new, folder / sign.name, at=nth_change(4, True), sign=sign)
        found["signals"].append([code, resumed(folder / sign.name)])
        assert summary_of(folder / sign.name)["steps"] < summary_of(truths["new"])["steps"]
    # The writes take a small share of the time, so random moments seldom hit them: here each is hit in turn.
    for n in count(1):
        run = shutil.copytree(truths["old"], folder / f"write{n}")
        if forked(new, run, "--overwrite", at=nth_change(n, False)) == 0:
            break
        found["writes"].append(resumed(run) if n % 2 else state(run, truths))
    print(json.dumps(found))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    main(Path(sys.argv[1]))
