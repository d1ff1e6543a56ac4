"""A run's tables, figures, summary and report, from a fit that is saved already. One that fails loses no other."""

import time
from collections.abc import Callable
from itertools import chain
from typing import Any, final

import pandas as pd

from spatiotorch.disk import file_checksum, write_whole
from spatiotorch.errors import InputError
from spatiotorch.results.fit import Fit
from spatiotorch.runs.file_names import file_name
from spatiotorch.runs.folder import FIGURES, REPORT, RunFolder
from spatiotorch.runs.inputs import RunInputs, warn_of_no_area
from spatiotorch.runs.listing import content_of, core_outputs, further_outputs, reason_for
from spatiotorch.runs.output import Output
from spatiotorch.runs.report_page import Exhibit, render_report, summary_of
from spatiotorch.tables import write_csv


def derive(
    fit: Fit,
    inputs: RunInputs,
    folder: RunFolder,
    figures: bool,
    noted: list[str],
    tell: Callable[[Fit, pd.DataFrame | None], None] | None = None,
) -> dict[str, Any]:
    """Gives the summary. `noted` is the growing list of warnings, and `tell` gets the index before any figure."""
    earlier = folder.read_summary()
    noted[:] = dict.fromkeys([*map(str, earlier.get("warnings", [])), *noted])
    # The summary names the device of the fit, wherever the outputs are made again.
    kept = {"device": earlier["device"]} if "device" in earlier else {}
    writer = _Writer(fit, inputs, folder, summary_of(fit, inputs) | kept | {"warnings": noted})
    folder.remove_derived(writer.spared)
    if inputs.counts_cells:
        warn_of_no_area()
    tables, index_figures = core_outputs(fit, inputs)
    with fit.posterior.keeping_design():
        for output in tables:
            began = time.perf_counter()
            writer.add(output)
            if output.name == "index":
                writer.summary["seconds"].setdefault("index", time.perf_counter() - began)
        if tell is not None:
            index = next((exhibit.content for exhibit in writer.exhibits if exhibit.file == "index.csv"), None)
            tell(fit, index if isinstance(index, pd.DataFrame) else None)
        if figures:
            for output in chain(index_figures, further_outputs(fit, inputs, writer.fail)):
                writer.add(output)
            writer.add_report()
    writer.summary["finished"] = True
    folder.write_summary(writer.summary)
    return writer.summary


@final
class _Writer:
    """`spared` are the checksums of the config's own files."""

    def __init__(self, fit: Fit, inputs: RunInputs, folder: RunFolder, summary: dict[str, Any]) -> None:
        self._fit, self._inputs, self._folder = fit, inputs, folder
        self.spared = set(inputs.checksums.values()) - {""}
        self.summary = summary
        self.exhibits: list[Exhibit] = []

    def add(self, output: Output) -> None:
        """Make one table or figure and write it."""
        try:
            content = content_of(output, self._fit, self._inputs)
            file = self._file(output.name, content)
        except Exception as error:
            self.fail(output.name, output.title, error)
            return
        self._write(output.name, output.title, file, content)
        self.exhibits.append(Exhibit(output.title, output.caption, file, content if output.in_report else None))

    def add_report(self) -> None:
        try:
            page = render_report(self.summary, self.exhibits, self._inputs.config)
        except Exception as error:
            self.fail("report", "Report", error)
            return
        self._write("report", "Report", REPORT, page.encode())

    def fail(self, name: str, title: str, error: Exception) -> None:
        self.summary["outputs"].append({"name": name, "title": title, "file": None, "error": reason_for(error)})

    def _write(self, name: str, title: str, file: str, content: pd.DataFrame | bytes) -> None:
        self.summary["outputs"].append({"name": name, "title": title, "file": file, "error": None})
        try:
            self._folder.write_summary(self.summary)
            if isinstance(content, pd.DataFrame):
                write_csv(content, self._folder.path / file)
            else:
                write_whole(self._folder.path / file, content)
        except InputError as error:
            raise InputError(f"{error} The fit itself is saved: `spatiotorch report` writes the rest.") from error

    def _file(self, name: str, content: pd.DataFrame | bytes) -> str:
        pattern = f"{FIGURES}/{{}}.png" if isinstance(content, bytes) else "{}.csv"
        file = file_name(name, [output["file"] for output in self.summary["outputs"] if output["file"]], pattern)
        if file_checksum(self._folder.path / file) in self.spared:
            raise InputError(f"{file} is one of the config's own inputs. Move it, and run `spatiotorch report`.")
        return file
