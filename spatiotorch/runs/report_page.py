"""A run's report: one HTML page that needs no other file and has no script. All text is escaped by the template."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
import yaml

from spatiotorch import __version__
from spatiotorch.config.model_types import MODEL_TYPES
from spatiotorch.results.fit import Fit
from spatiotorch.results.summary import model_line
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.listing import REPORTED
from spatiotorch.tables.display import common_note, shown_columns

MOST_ROWS = 400
OPEN_ROWS = 40  # a longer table is folded away

_DROPPED = {
    "dropped_missing": "for missing values",
    "dropped_by_query": "by the query",
    "dropped_by_model": "by the model's settings",
}


@dataclass(frozen=True)
class Exhibit:
    """`content` is a table or a PNG image, or None for a file that the report only names."""

    title: str
    caption: str
    file: str | None
    content: pd.DataFrame | bytes | None


def summary_of(fit: Fit, inputs: RunInputs) -> dict[str, Any]:
    """The content of summary.json before any output is made."""
    record = fit.record
    return {
        "finished": False,
        "converged": fit.converged,
        "type": inputs.kind,
        "model": model_line(fit.model, fit.table),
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
        "rows": inputs.rows,
        "device": str(fit.model.device),
        "version": __version__,
        "outputs": [],
    }


def render_report(summary: Mapping[str, Any], exhibits: Sequence[Exhibit], config: Mapping[str, Any] | None) -> str:
    """From the content of summary.json. Exhibits of one title share a section, figures first."""
    sections: dict[str, list[dict[str, Any]]] = {}
    for exhibit in exhibits:
        if exhibit.content is not None:
            sections.setdefault(exhibit.title, []).append(_part(exhibit))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8")).render(
        summary=summary,
        reported=REPORTED,
        kind=MODEL_TYPES[summary["type"]].title,
        sections={title: sorted(parts, key=lambda part: "image" not in part) for title, parts in sections.items()},
        dropped=dropped_rows(summary),
        unshown=[exhibit for exhibit in exhibits if exhibit.content is None],
        failures=[output for output in summary["outputs"] if output["error"]],
        config=config and yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True, width=110),
    )


def dropped_rows(summary: Mapping[str, Any]) -> list[str]:
    """A sentence for each table of which not every row was used."""
    sentences = []
    for section, rows in summary["rows"].items():
        if parts := [f"{rows[key]:,} {reason}" for key, reason in _DROPPED.items() if rows.get(key)]:
            sentences.append(f"Of the {rows['read']:,} rows of the {section}, these were dropped: {', '.join(parts)}.")
    return sentences


def _part(exhibit: Exhibit) -> dict[str, Any]:
    part: dict[str, Any] = {"caption": exhibit.caption, "file": exhibit.file}
    if not isinstance(table := exhibit.content, pd.DataFrame):
        image = table or b""
        # Shown smaller than it was drawn, so that its text is the size of the page's. A PNG's width is in bytes 16-19.
        return part | {"image": base64.b64encode(image).decode(), "width": int.from_bytes(image[16:20]) * 3 // 4}
    table, note = common_note(table)
    text, numeric = shown_columns(table.head(MOST_ROWS))
    return part | {
        "note": note,
        "columns": list(text.columns),
        "classes": ["number" * right + " reported" * (n == REPORTED) for n, right in zip(text, numeric, strict=True)],
        "rows": text.to_numpy().tolist(),
        "length": len(table),
        "open": len(table) <= OPEN_ROWS,
    }
