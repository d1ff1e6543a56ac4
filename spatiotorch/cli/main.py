"""The `spatiotorch` command."""

import json
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from spatiotorch.errors import InputError

app = typer.Typer(rich_markup_mode=None, add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)


@app.callback()
def _commands() -> None:
    """Spatio-temporal latent Gaussian models for ecology."""


@app.command()
def fit(config: Path, out: Annotated[Path, typer.Option()], figures: bool = True) -> None:
    """Fit the model of a config."""
    from spatiotorch.analysis.index import abundance_index
    from spatiotorch.io.config import read_config
    from spatiotorch.tables import write_csv

    read = read_config(config)
    out.mkdir(parents=True, exist_ok=True)
    result = read.fit()
    write_csv(result.parameters.reset_index(), out / "parameters.csv")
    summary = asdict(result.record) | {"aic": result.aic, "converged": result.converged}
    if read.grid is not None:
        began = time.perf_counter()
        index = abundance_index(result, read.grid, area=read.area)
        summary["seconds"]["index"] = time.perf_counter() - began
        write_csv(index, out / "index.csv")
    (out / "summary.json").write_text(json.dumps(summary, indent=2))
    print(result.summary())
    raise typer.Exit(0 if result.converged else 3)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
