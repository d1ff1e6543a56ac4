"""A fit in words: the model in a line, the verdict, and the summary as text and as HTML."""

import html
from collections.abc import Sequence
from typing import Any, Self, final

import pandas as pd
import torch

from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.series import Series
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.results.record import Check
from spatiotorch.tables import Levels
from spatiotorch.tables.display import html_block, html_table, printed

_MOST_TERMS = 12
_MARKS = {"ok": "ok    ", "note": "note  ", "failed": "FAILED"}
# Of middling lightness, so that they read on a light and on a dark page.
_COLOURS = {"ok": "#2e8b57", "note": "#b8860b", "failed": "#e0402f"}


@final
class Summary(str):
    """Text that a console shows line by line, and a notebook as tables."""

    __slots__ = ("_markup",)
    _markup: str | None

    def __new__(cls, text: str, markup: str | None = None) -> Self:
        summary = super().__new__(cls, text)
        summary._markup = markup
        return summary

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return self._markup

    def __repr__(self) -> str:
        return str(self)


def summarised(line: str, size: Sequence[str], parameters: pd.DataFrame, checks: Sequence[Check]) -> Summary:
    """The model's `line` and the verdict, then the lines of `size`, the parameters and the checks."""
    converged = all(check.status != "failed" for check in checks)
    table = parameters.reset_index()
    text = [line, verdict(converged), "", *size, "", printed(table), "", *map(check_line, checks)]
    markup = html_block(
        f"<p><b>{html.escape(line)}</b><br>{_marked('ok' if converged else 'failed', verdict(converged))}<br>",
        "<br>".join(map(html.escape, size)) + "</p>",
        html_table(table, 200),
        "<p>" + "<br>".join(f"{_marked(c.status, c.status)} {html.escape(c.message)}" for c in checks) + "</p>",
    )
    return Summary("\n".join(text), markup)


def verdict(converged: bool) -> str:
    return "The fit converged." if converged else "The fit did NOT converge: do not rely on these numbers."


def check_line(check: Check) -> str:
    return f"{_MARKS[check.status]} {check.message}"


@torch.no_grad()
def model_line(model: LatentModel, table: pd.DataFrame) -> str:
    """As in "Tweedie model of density ~ 0 + C(year) + spatial + spatiotemporal (AR1), by maximum likelihood"."""
    method = "REML" if model.reml else "maximum likelihood"
    if model.total_log_prior() is not None:
        method += " with priors"
    sides = {}
    for position, predictor in enumerate(model.likelihood.predictors):
        terms = [_term(slot) for slot in model.slots if slot.predictor == position]
        sides[predictor] = listing(terms, _MOST_TERMS, separator=" + ") or "0"
    first = next(iter(sides.values()))
    right = first if set(sides.values()) == {first} else "; ".join(f"{name}: {side}" for name, side in sides.items())
    response = model.response.text
    if model.species is not None:
        species = listing(Levels(table, model.species).labels)
        # A wide table's columns are stacked under this name, which says nothing.
        response = species if response == "response" else f"{response} ({species})"
    return " ".join(f"{_family(model.likelihood)} model of {response} ~ {right}, by {method}".split())


def _family(likelihood: Likelihood) -> str:
    if not isinstance(likelihood, ByGroup):
        return type(likelihood).__name__
    members = [type(part).__name__ for part in likelihood.modules() if isinstance(part, Likelihood)]
    return "/".join(dict.fromkeys(members[1:]))


def _term(slot: Slot) -> str:
    term = slot.term
    if isinstance(term, Fixed):
        return term.formula.text
    if type(term) is Offset:
        return f"offset({term.expression.text})"
    for part in term.modules() if isinstance(term, Field) else ():
        if isinstance(part, Kronecker) and isinstance(part.outer, IID | Series):
            return f"{slot.key} ({type(part.outer).__name__})"
    return slot.key


def _marked(status: str, text: str) -> str:
    return f'<b style="color: {_COLOURS[status]}">{html.escape(text)}</b>'
