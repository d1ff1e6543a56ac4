"""The `spatiotorch` command. Each command imports what it needs when it runs, so that --help answers at once."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from spatiotorch import __version__
from spatiotorch.cli import options as shared
from spatiotorch.cli import run_commands
from spatiotorch.cli.printing import print_outcome, print_table, remark
from spatiotorch.cli.writable import require_writable
from spatiotorch.config.model_types import MODEL_TYPES
from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError, SpatiotorchError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.runs.options import FitOptions

app = Typer(
    rich_markup_mode=None,
    add_completion=False,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
Out = Annotated[Path, Option("--out", metavar="RUN", help="The folder to write.", show_default=False)]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier run, once the new fit has finished.")]
ModelType = StrEnum("ModelType", list(MODEL_TYPES))  # type: ignore[misc]
DEFAULT_TYPE = ModelType("distribution")
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _print_version(asked: bool) -> None:
    if asked:
        print(f"spatiotorch {__version__}")
        raise Exit


@app.callback()
def _about(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Spatio-temporal latent Gaussian models for ecology. Start with `spatiotorch demo --out demo`.

    Exit codes: 0 done; 3 written, but from a fit that failed a convergence check; 2 bad input; 1 any other failure;
    130 stopped.
    """


@app.command()
def fit(
    configs: Annotated[list[Path], Argument(metavar="CONFIG", help="YAML files, as `init` writes.")],
    out: Out,
    response: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN", help="Fit each of these in place of the config's response. Repeatable; * is any text."
        ),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with a run that was stopped.")] = False,
    overwrite: Overwrite = False,
    figures: shared.Figures = True,
    device: shared.Device = "auto",
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = None,
    allow_code: shared.AllowCode = False,
) -> None:
    """Fit the model of a config, and write a run.

    The run has the saved fit, summary.json, parameters.csv, index.csv if the config has a grid, predictions, figures
    and report.html.

    With several configs or with --response, each fit gets a folder inside RUN, and runs.csv lists them. One that
    fails does not stop the rest, and the same command again does only what is left.
    """
    options = FitOptions(device, overwrite, resume, figures, allow_code, progress=sys.stderr.isatty())
    if len(configs := shared.expanded(configs)) == 1 and not response:
        raise Exit(_fit_one(configs[0], out, options, workers, scheduler))
    from spatiotorch.cli.batch import fit_many

    table, code = fit_many(configs, response or [], out, options, workers, scheduler)
    print_table(table.drop(columns="note"))
    for note, names in table.groupby("note", sort=False)["run"]:
        if note:
            remark(f"{listing(list(names))}: {note}")
    raise Exit(code)


def _fit_one(config: Path, out: Path, options: FitOptions, workers: int = 1, scheduler: str | None = None) -> int:
    from spatiotorch.cli.batch import fit_one

    try:
        summary, printed = fit_one(config, out, options, workers, scheduler)
    except KeyboardInterrupt:
        remark("Stopped. `spatiotorch fit` with --resume goes on from the last step.")
        return shared.STOPPED
    if printed is None:
        print("This run had finished already.")
    print_outcome(summary, out)
    return shared.exit_code(summary)


@app.command()
def check_device(
    device: Annotated[str, Option(help="The device to compare with the CPU: cuda or cuda:N.")] = "cuda",
    scale: Annotated[int, Option(min=1, metavar="N", help="How many times larger the second size is.")] = 4,
) -> None:
    """Check that a GPU gives the CPU's answers, and time it.

    Fits a small simulated model of each type on both, at two sizes. The exit code is 1 if any results differ.
    """
    from spatiotorch.cli.device_check import checked, versions

    print(versions(device), flush=True)
    print_table(table := checked(device, scale))
    print("The device agrees with the CPU." if table["agrees"].all() else "The device does NOT agree with the CPU.")
    raise Exit(0 if table["agrees"].all() else shared.FAILED)


for _command in (
    run_commands.predict,
    run_commands.index,
    run_commands.cv,
    run_commands.compare,
    run_commands.simulate,
    run_commands.report,
):
    app.command()(shared.with_option_groups(_command))


@app.command()
def init(
    kind: Annotated[ModelType, Argument(metavar="TYPE", help=", ".join(MODEL_TYPES) + ".")] = DEFAULT_TYPE,
    out: Annotated[Path | None, Option("--out", metavar="FILE", help="Write this file instead of printing.")] = None,
    overwrite: shared.Replace = False,
    data: Annotated[Path | None, Option(metavar="FILE", help="Your table, whose columns are then filled in.")] = None,
) -> None:
    """Write a commented config to start from."""
    from spatiotorch.cli.template import config_text

    text = config_text(kind, data, Path() if out is None else out.parent)
    if out is None:
        print(text, end="")
        return
    require_writable(overwrite, out)
    write_whole(out, text.encode())
    remark(f"Wrote {out}. Edit it, then run: spatiotorch fit {out} --out run")


@app.command()
def demo(
    out: Out, overwrite: Overwrite = False, figures: shared.Figures = True, device: shared.Device = "auto"
) -> None:
    """Simulate a trawl survey and fit it.

    The survey, its config and its true index are written to RUN/inputs, as a pattern for your own.
    """
    from spatiotorch.cli.demo import against_truth, write_inputs

    config = write_inputs(out, overwrite)
    code = _fit_one(config, out, FitOptions(device, True, False, figures, progress=sys.stderr.isatty()))
    if code == 0:
        print("\nThe estimated biomass in kg, beside the simulated truth:")
        print_table(against_truth(out))
    raise Exit(code)


def main(arguments: Sequence[str] | None = None) -> None:
    """Always ends by raising SystemExit. Anything but a fault of ours is told without a traceback."""
    if arguments is None:
        # The process is our own. Most of its objects belong to libraries and never become garbage, and looking through
        # them would take a quarter of a short run.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console or a redirected file on Windows may lack the letters of a species' name.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpatiotorchWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            # On Windows the patterns of --response would be matched to the names of files.
            app(None if arguments is None else list(arguments), prog_name="spatiotorch", windows_expand_args=False)
        except (SpatiotorchError, OSError, MemoryError) as error:
            remark(f"Error: {str(error) or 'The machine ran out of memory.'}")
            sys.exit(shared.BAD_INPUT if isinstance(error, InputError) else shared.FAILED)
        except RuntimeError as error:
            from spatiotorch.memory import FULL_DEVICE, is_full_device

            if not is_full_device(error):
                raise
            remark(f"Error: {FULL_DEVICE}")
            sys.exit(shared.BAD_INPUT)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any) -> None:
    remark(f"{'Warning' if issubclass(category, SpatiotorchWarning) else category.__name__}: {message}")
