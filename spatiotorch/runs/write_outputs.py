"""A run's tables, figures, summary and report, from a fit that is saved already. One that fails loses no other."""

import importlib
import io
import time
from functools import cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, final

import pandas as pd

from spatiotorch import __version__, plots
from spatiotorch.analysis.index import abundance_index
from spatiotorch.config.config import Config, filled
from spatiotorch.disk import file_checksum, write_whole
from spatiotorch.errors import InputError, SpatiotorchError
from spatiotorch.parallel.task import describe
from spatiotorch.results.fit import Fit
from spatiotorch.runs.file_names import file_name, flat
from spatiotorch.runs.folder import FIGURES, REPORT, RunFolder
from spatiotorch.runs.missing_area import noted_as_cells, warn_of_no_area
from spatiotorch.runs.report import Exhibit, render_report
from spatiotorch.tables import write_csv

if TYPE_CHECKING:
    from spatiotorch.runs.output import Output

DOTS_PER_INCH = 130

_PARAMETERS = "Estimates on their natural scale, with 95% intervals. An estimate on a boundary has no standard error."
_INDEX = (
    "Density times area, summed over the grid. Report bias_corrected: estimate is the total at the mode of the latent "
    "values, which is too low. The 95% interval is around the corrected value."
)


def derive(fit: Fit, config: Config, folder: RunFolder, figures: bool, noted: list[str]) -> dict[str, Any]:
    """Gives the summary. `noted` is the growing list of warnings."""
    earlier = folder.read_summary().get("warnings", [])
    noted[:] = dict.fromkeys([*map(str, earlier), *noted])
    inputs = set(config.checksums().values()) - {""}
    folder.remove_derived(inputs)
    writer = _Writer(folder, _summary(fit, config) | {"warnings": noted}, inputs)
    writer.add("parameters", "Parameters", _PARAMETERS, lambda: fit.parameters)
    if config.counts_cells:
        warn_of_no_area()
    if config.grid is not None:
        seconds = _add_index(writer, "index", "Abundance index", _INDEX, partial(_index, fit, config, []), figures)
        writer.summary["seconds"]["index"] = seconds
    if config.region is not None:
        caption, make = "The same index within each region of the grid.", partial(_index, fit, config, [config.region])
        _add_index(writer, "index_by_region", "Index by region", caption, make, figures)
    if figures:
        for source in ("common", config.settings.model["type"]):
            for output in _outputs(source, fit, config, writer):
                writer.add(output.name, output.title, output.caption, output.make, output.in_report)
        shown = filled(config.settings, config.recipe, nulls=False)
        writer.add("report", "Report", "", lambda: render_report(writer.summary, writer.exhibits, shown))
    writer.summary["finished"] = True
    folder.write_summary(writer.summary)
    return writer.summary


def _index(fit: Fit, config: Config, by: list[str]) -> pd.DataFrame:
    assert config.grid is not None
    index = abundance_index(fit, config.grid, area=config.area, by=by)
    return noted_as_cells(index) if config.counts_cells else index


def _add_index(writer: "_Writer", name: str, title: str, caption: str, make: Any, figure: bool) -> float:
    make = cache(make)
    seconds = writer.add(name, title, caption, make)
    if figure and writer.summary["outputs"][-1]["error"] is None:
        writer.add(name, title, caption, lambda: plots.index_series(make()))
    return seconds


def _summary(fit: Fit, config: Config) -> dict[str, Any]:
    record = fit.record
    return {
        "finished": False,
        "converged": fit.converged,
        "type": config.settings.model["type"],
        "response": fit.model.response.text,
        "reml": fit.model.reml,
        "objective": fit.objective,
        "nll": fit.nll,
        "aic": fit.aic,
        "n_parameters": fit.n_parameters,
        "n_observations": len(fit.table),
        "n_latent": sum(len(values) for values in fit.posterior.latent.values()),
        "max_gradient": record.max_gradient,
        "steps": record.steps,
        "evaluations": record.evaluations,
        "factorizations": record.factorizations,
        "seconds": dict(record.seconds),
        "checks": {check.name: {"status": check.status, "message": check.message} for check in fit.checks},
        "rows": config.rows,
        "version": __version__,
    }


def _outputs(source: str, fit: Fit, config: Config, writer: "_Writer") -> list["Output"]:
    listed = []
    module = "spatiotorch.runs.common_outputs" if source == "common" else f"spatiotorch.models.{source}.outputs"
    try:
        for output in importlib.import_module(module).outputs(fit, config) if find_spec(module) else ():
            listed.append(output)
    except Exception as error:
        writer.fail(source, f"Further {source} outputs", error)
    return listed


@final
class _Writer:
    def __init__(self, folder: RunFolder, summary: dict[str, Any], inputs: set[str]) -> None:
        self._folder, self._inputs = folder, inputs
        self.summary: dict[str, Any] = summary | {"outputs": []}
        self.exhibits: list[Exhibit] = []

    def add(self, name: str, title: str, caption: str, make: Any, in_report: bool = True) -> float:
        """Make one table, figure or page and write it. Gives the seconds that the making took."""
        began = time.perf_counter()
        try:
            made = make()
            seconds = time.perf_counter() - began
            content = flat(made) if isinstance(made, pd.DataFrame) else made if isinstance(made, str) else _png(made)
            file = self._file(name, content)
        except Exception as error:
            self.fail(name, title, error)
            return time.perf_counter() - began
        self.summary["outputs"].append({"name": name, "title": title, "file": file, "error": None})
        try:
            self._folder.write_summary(self.summary)
            if isinstance(content, pd.DataFrame):
                write_csv(content, self._folder.path / file)
            else:
                write_whole(self._folder.path / file, content.encode() if isinstance(content, str) else content)
        except InputError as error:
            raise InputError(f"{error} The fit itself is saved: `spatiotorch report` writes the rest.") from error
        if not isinstance(content, str):
            self.exhibits.append(Exhibit(title, caption, file, content if in_report else None))
        return seconds

    def fail(self, name: str, title: str, error: Exception) -> None:
        reason = str(error) if isinstance(error, SpatiotorchError) else describe(error)
        self.summary["outputs"].append({"name": name, "title": title, "file": None, "error": reason})

    def _file(self, name: str, content: pd.DataFrame | bytes | str) -> str:
        if isinstance(content, str):
            return REPORT
        pattern = f"{FIGURES}/{{}}.png" if isinstance(content, bytes) else "{}.csv"
        file = file_name(name, [output["file"] for output in self.summary["outputs"] if output["file"]], pattern)
        if file_checksum(self._folder.path / file) in self._inputs:
            raise InputError(f"{file} is one of the config's own inputs. Move it, and run `spatiotorch report`.")
        return file


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH)
    return buffer.getvalue()
