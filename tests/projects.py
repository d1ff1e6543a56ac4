"""A user's folder with a small simulated survey and its config, and the command line called in this process."""

import contextlib
import io
import json
from typing import NamedTuple

import pytest

from spatiotorch.cli.main import main
from tests.surveys import small_grid, small_survey

CONFIG = """\
data: {path: hauls.csv}
model:
  type: distribution
  formula: count ~ 1 + depth
  family: poisson
  offset: log(effort)
  time: year
  mesh: {cutoff: 0.8}
grid: {path: grid.csv, area: area, region: side}
"""


class Done(NamedTuple):
    code: int
    out: str
    err: str


def project(folder, *changes, name="config.yaml"):
    """The config's path. Each change is a pair of old and new text, or text to append."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "hauls.csv").exists():
        small_survey().to_csv(folder / "hauls.csv", index=False)
        grid = small_grid()
        grid.assign(side=["west" if x < 2 else "east" for x in grid["x"]]).to_csv(folder / "grid.csv", index=False)
    text = CONFIG
    for change in changes:
        assert isinstance(change, str) or change[0] in text
        text = text + change if isinstance(change, str) else text.replace(*change)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return Done(ended.value.code, out.getvalue(), err.getvalue())


def fit_command(config, out, *flags):
    return command("fit", config, "--out", out, "--no-figures", *flags)


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}
