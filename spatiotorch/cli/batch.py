"""Where fits run and lie: one in the folder given, several in a folder each. The folders say what has finished."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from spatiotorch.cli.options import BAD_INPUT, FAILED, NOT_CONVERGED, exit_code
from spatiotorch.cli.printing import remark
from spatiotorch.config.column_check import check_columns
from spatiotorch.config.files import Files
from spatiotorch.config.responses import matching_columns, with_response
from spatiotorch.config.sections import ConfigSettings
from spatiotorch.config.validation import validated
from spatiotorch.config.yaml_text import read_document
from spatiotorch.errors import InputError, SpatiotorchError
from spatiotorch.parallel import Outcome, run_many
from spatiotorch.parallel.task import input_fault
from spatiotorch.runs.file_names import file_name
from spatiotorch.runs.options import FitOptions
from spatiotorch.tables import read_table, write_csv
from spatiotorch.tables.display import printed

OVERVIEW = "runs.csv"
_MOST_PRINTED = 60
_NUMBERS = ["n_parameters", "nll", "aic"]
_COLUMNS = ["run", "status", *_NUMBERS, "note"]


@dataclasses.dataclass(frozen=True)
class _Task:
    config: Path
    response: str | None
    out: Path
    options: FitOptions


class _Done(NamedTuple):
    """`printed` is the fit's own summary, or None if the run had finished already."""

    summary: dict[str, Any]
    printed: str | None


def fit_one(config: Path, out: Path, options: FitOptions, workers: int, scheduler: str | None) -> _Done:
    """The run is `out` itself, wherever it is computed. Its summary is printed, unless it had finished already."""
    if (out / OVERVIEW).is_file() and _is_overview(out / OVERVIEW):
        own = out / next(iter(_named([config])))
        raise InputError(f"{out} holds several runs, each in a folder. For one alone, name its folder: --out {own}")
    if scheduler is None:
        if workers > 1:
            remark("One fit takes one process. --workers is for several configs, or --response.")
        return _fit(_Task(config, None, out, options), 0, show=partial(print, flush=True))
    task = _Task(config.absolute(), None, out.absolute(), dataclasses.replace(options, progress=False))
    outcome = run_many(_fit, {config.name: task}, workers=workers, scheduler=scheduler)[config.name]
    if outcome.error is not None:
        raise _failure(outcome.error)
    if outcome.value.printed is not None:
        print(outcome.value.printed)
    return outcome.value


def fit_many(
    configs: list[Path], responses: list[str], out: Path, options: FitOptions, workers: int, scheduler: str | None
) -> tuple[pd.DataFrame, int]:
    """A row for each run, which is also written beside the runs, and the worst exit code."""
    if (out / "summary.json").exists() or (out.exists() and not out.is_dir()):
        raise InputError(f"{out} is a file or a single run, but several runs need a folder to hold their folders.")
    if (out / OVERVIEW).exists() and not _is_overview(out / OVERVIEW):
        raise InputError(
            f"{out / OVERVIEW} is not a list of fits, and would be replaced by one. Choose another folder."
        )
    each = dataclasses.replace(options, resume=options.resume or not options.overwrite, progress=False)
    tasks: dict[str, _Task] = {}
    refused: dict[str, Outcome] = {}
    for name, config in _named(configs).items():
        try:
            columns = _response_columns(config, responses) if responses else {name: None}
        except InputError as error:
            if len(configs) == 1:
                raise
            refused[name] = Outcome(None, f"InputError: {error}", 0)
            continue
        for own, response in columns.items():
            key = f"{name}/{own}" if responses and len(configs) > 1 else own
            tasks[key] = _Task(config.absolute(), response, out.absolute() / key, each)
    outcomes = run_many(_fit, tasks, workers=workers, scheduler=scheduler, progress=options.progress) | refused
    table = pd.DataFrame([{"run": name} | _row(outcome) for name, outcome in outcomes.items()])
    codes = set(table.pop("code"))
    table = table.reindex(columns=_COLUMNS).astype({"n_parameters": "Int64"})
    if out.is_dir():
        write_csv(table, out / OVERVIEW)
    return table, next((code for code in (FAILED, BAD_INPUT, NOT_CONVERGED) if code in codes), 0)


def _is_overview(path: Path) -> bool:
    """By its header, which a spreadsheet may have saved again in its own way."""
    with path.open("rb") as file:
        header = file.readline(1000)
    return all(name.encode() in header for name in _COLUMNS)


def _named(configs: list[Path]) -> dict[str, Path]:
    """By the file's name, behind its folder's if another config has that name too."""
    configs = list({config.resolve(): config for config in configs}.values())
    stems = [config.stem.casefold() for config in configs]
    named: dict[str, Path] = {}
    for config in configs:
        shared = stems.count(config.stem.casefold()) > 1
        text = f"{config.absolute().parent.name}_{config.stem}" if shared else config.stem
        named[file_name(text, [*named, OVERVIEW])] = config
    return named


def _response_columns(config: Path, patterns: list[str]) -> dict[str, str | None]:
    """The model's settings are left for each fit to check: that needs torch, whose import the workers would await."""
    document = read_document(config)
    named: dict[str, str | None] = {}
    try:
        data = validated(ConfigSettings, document, config.name).data
        table = read_table(Files(config.parent).resolve(data.path), **data.reading())
        for column in matching_columns(table, patterns):
            with_response(document, column)
            named[file_name(column, [*named, OVERVIEW])] = column
    except InputError:
        from spatiotorch.config.config import checked_settings

        # A fault in the config, such as a misspelt `formula`, explains more than what followed from it.
        checked_settings(document, config.name)
        raise
    return named


def _fit(task: _Task, _seed: int, show: Callable[[str], None] | None = None) -> _Done:
    if task.response is None:
        check_columns(task.config)
    from spatiotorch.runs.fit_run import fit_run

    texts = []

    def tell(fit: Any, index: pd.DataFrame | None) -> None:
        texts.append(_with_index(str(fit.summary()), index))
        if show is not None:
            show(texts[0])

    return _Done(fit_run(task.config, task.out, task.options, task.response, tell), next(iter(texts), None))


def _with_index(summary: str, index: pd.DataFrame | None) -> str:
    """The index goes right after the model and the verdict."""
    if index is None:
        return summary
    head, _, rest = summary.partition("\n\n")
    shown = printed(index.drop(columns=["estimate", "se"]).head(_MOST_PRINTED))
    more = f"\nindex.csv has all {len(index):,} rows." * (len(index) > _MOST_PRINTED)
    return f"{head}\n\nThe abundance index, with its 95% interval. Report bias_corrected.\n{shown}{more}\n\n{rest}"


def _failure(error: str) -> SpatiotorchError:
    reason = input_fault(error)
    return SpatiotorchError(error) if reason is None else InputError(reason)


def _row(outcome: Outcome) -> dict[str, Any]:
    if outcome.error is not None:
        error = _failure(outcome.error)
        return {"status": "failed", "note": str(error), "code": BAD_INPUT if isinstance(error, InputError) else FAILED}
    summary, text = outcome.value
    notes = ["Finished earlier."] if text is None else []
    notes += [check["message"] for check in summary["checks"].values() if check["status"] == "failed"]
    notes += [f"Not made: {output['title']}. {output['error']}" for output in summary["outputs"] if output["error"]]
    status = "converged" if summary["converged"] else "not converged"
    return {key: summary[key] for key in _NUMBERS} | {
        "status": status,
        "note": " ".join(notes),
        "code": exit_code(summary),
    }
