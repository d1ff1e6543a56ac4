"""Options that several commands share, and the exit codes. Nothing heavy is imported, so that --help is quick."""

import glob
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 1, 2, 3, 130


def exit_code(summary: dict[str, Any]) -> int:
    """The parameters and the index are what a run is for. Other outputs that fail are reported, and no more."""
    core = ("parameters", "index", "index_by_region")
    files = {output["file"] for output in summary["outputs"]}
    if any(o["error"] and o["name"] in core and f"{o['name']}.csv" not in files for o in summary["outputs"]):
        return FAILED
    return 0 if summary["converged"] else NOT_CONVERGED


def expanded(paths: Sequence[Path]) -> list[Path]:
    """The files that match in place of a path with * or ?, as a Unix shell gives them and a Windows one does not."""
    matches = [[] if path.exists() else sorted(glob.glob(str(path))) for path in paths]
    return [Path(match) for path, found in zip(paths, matches, strict=True) for match in found or [str(path)]]


Run = Annotated[
    Path,
    Argument(metavar="RUN", help="The folder that `spatiotorch fit`, or `save` in Python, wrote.", show_default=False),
]
Device = Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda or cuda:N. auto is CUDA if there is one.")]
AllowCode = Annotated[
    bool, Option("--allow-code", help="Run the Python file of a model of `type: module`. Only if you trust it.")
]
Figures = Annotated[
    bool, Option(help="--no-figures writes only the saved fit, the parameters, the index and the summary.")
]
Workers = Annotated[int, Option(min=1, metavar="N", help="The number of local processes that fit at once.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Fit on the workers of this dask scheduler.")]
OutFile = Annotated[Path, Option("--out", metavar="FILE", help="The CSV file to write.", show_default=False)]
MaybeOutFile = Annotated[Path | None, Option("--out", metavar="FILE", help="Also write the table as CSV.")]
Replace = Annotated[bool, Option("--overwrite", help="Replace a file that exists.")]
Level = Annotated[float, Option(metavar="SHARE", help="The coverage of the intervals.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same result.")]
Query = Annotated[str | None, Option(metavar="TEST", help="Use only the table's rows that pass, as in 'year > 2010'.")]
Reading = Annotated[
    list[str] | None,
    Option(
        "--read",
        metavar="KEY=VALUE",
        help="How to read the table, as in a config's `data`: sheet=Grid, encoding=cp1250, missing=-999. Repeatable.",
    ),
]


@dataclass(frozen=True)
class Loading:
    device: Device = "auto"
    allow_code: AllowCode = False


@dataclass(frozen=True)
class Selection:
    query: Query = None
    read: Reading = None


@dataclass(frozen=True)
class Folding:
    """The arguments of `cross_validate` that follow `folds`."""

    group: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Keep each group of rows, such as a station, within one fold.")
    ] = None
    block: Annotated[float | None, Option(metavar="SIDE", help="Keep square blocks of this side within one fold.")] = (
        None
    )
    coordinates: Annotated[
        list[str] | None, Option(metavar="X,Y", help="The columns that place the blocks, if the model has no mesh.")
    ] = None
    ahead: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Leave the future out: predict each of the last times from N times earlier."),
    ] = None
    refit: Annotated[
        bool, Option(help="--no-refit keeps the fitted parameters: much faster, and somewhat optimistic.")
    ] = True
    seed: Seed = 0
    workers: Workers = 1
    scheduler: Scheduler = None


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each argument that is a dataclass, and hand the command the dataclass."""
    own = signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    flat = [
        q for name, p in own.items() for q in (signature(groups[name]).parameters.values() if name in groups else [p])
    ]

    def call(**given: Any) -> None:
        made = {name: group(*(given.pop(field.name) for field in fields(group))) for name, group in groups.items()}
        command(**given, **made)

    call.__name__, call.__doc__ = command.__name__, command.__doc__
    call.__signature__ = Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call
