"""The names of a run's files are public, and stay."""

import pandas as pd

from spatiotorch.runs.inputs import RunInputs


def made(outputs):
    """Each table and figure, by the name of its file."""
    results = [(output.name, output.make()) for output in outputs]
    files = {f"{name}.{'csv' if isinstance(result, pd.DataFrame) else 'png'}": result for name, result in results}
    assert len(files) == len(results)
    return files


def named(tables="", figures=""):
    return {f"{name}.csv" for name in tables.split()} | {f"{name}.png" for name in figures.split()}


def made_by(outputs, fit):
    return made(outputs(fit, RunInputs.of(fit)))
