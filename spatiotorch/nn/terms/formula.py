"""The terms of a formula with smooths and random effects, written as for mgcv, lme4 and sdmTMB:

1 + C(gear) + s(depth, k = 5) + (1 | vessel)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.formulas.factors import Grouping, learn_factor
from spatiotorch.formulas.formula import Formula, split_formula
from spatiotorch.formulas.parser import Token, parse, refuse, tokenize
from spatiotorch.nn.precisions.coefficients import Coefficients
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.spline import Spline
from spatiotorch.nn.terms.base import Term
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.random_coefficients import Grouped
from spatiotorch.nn.terms.smooth import Smooth
from spatiotorch.tables.columns import quoted

_SMOOTHS = ("s", "t2")
_UNSUPPORTED = ("te", "ti")
_USAGE = "a smooth takes one or two covariates, and then any of k, by, bs, lower_bound and upper_bound by name."


def formula_terms(formula: str, table: pd.DataFrame) -> dict[str, Term]:
    """The terms of the right side of a formula by name, for a `LatentModel`. `table` shows which columns are factors.

    "fixed" holds the ordinary terms and the straight-line part of each smooth. The rest are named "s(depth)",
    "s(depth):region", "t2(depth, year)", "intercept(vessel)", "slope(depth | vessel)", and "random(vessel)" for several
    coefficients of one group.
    """
    parts = FormulaParts.of(formula, table)
    return {"fixed": Fixed(parts.fixed), **parts.terms}


@dataclass
class FormulaParts:
    """The formula of the fixed effects, and the terms with latent values."""

    fixed: str = ""
    terms: dict[str, Term] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: str, table: pd.DataFrame) -> "FormulaParts":
        response, text = split_formula(formula)
        if response is not None:
            refuse(formula, f"only the right side belongs here. Give '{response}' as the response.")
        parts, lines = cls(), []
        kept: list[str] = []
        for sign, tokens in _split(tokenize(text), ("+", "-")):
            if sign is None and not tokens:
                continue
            if not tokens:
                refuse(text, "a term is missing after a + or -.")
            source, added = _source(text, tokens), sign is None or sign.value == "+"
            if added and _is_call(tokens) and tokens[0].value in _SMOOTHS:
                lines += parts._add_smooth(text, tokens, table)
            elif added and _is_bracketed(tokens) and len(sides := list(_split(tokens[1:-1], ("or",)))) > 1:
                parts._add_random(text, sides, table)
            else:
                _refuse_misplaced(text, tokens)
                kept.append(source if sign is None or (added and not kept) else f"{sign.value} {source}")
        parts.fixed = " + ".join([" ".join(kept) or "1", *lines]) if parts.terms else text
        return parts

    def add(self, name: str, term: Term) -> None:
        if name in self.terms or name in ("fixed", "offset"):
            raise InputError(f"The model would have two terms called '{name}'. Remove or rename one.")
        self.terms[name] = term

    def add_slope(self, covariate: str, group: str) -> None:
        self.add(f"slope({covariate} | {group})", Field(IID(group), by=covariate))

    def add_intercept(self, group: str) -> None:
        self.add(f"intercept({group})", Field(IID(group)))

    def _add_smooth(self, text: str, tokens: list[Token], table: pd.DataFrame) -> list[str]:
        """Returns the smooth's unpenalised terms."""
        function, covariates, options = tokens[0].value, [], {}
        for _, argument in _split(tokens[2:-1], (",",)):
            if len(argument) > 2 and argument[1][:2] == ("symbol", "="):
                if argument[0].value in options:
                    refuse(text, f"`{argument[0].value}` is given twice in a smooth.")
                options[argument[0].value] = argument[2:]
            elif argument and not options:
                covariates.append(_source(text, argument))
                if len(argument) == 1 and argument[0].kind == "number":
                    refuse(text, f"give the size of a smooth by name, as in s(depth, k = {argument[0].value}).")
            else:
                refuse(text, _USAGE)
        if not covariates or options.keys() - {"k", "by", "bs", "lower_bound", "upper_bound"}:
            refuse(text, _USAGE)
        if len(set(covariates)) < len(covariates):
            refuse(text, "the covariates of a smooth must differ.")
        by = _source(text, options["by"]) if "by" in options else None
        if by is not None and len(options["by"]) > 1 and not _is_call(options["by"]):
            by = f"I({by})"
        k = _constants(text, options, "k", "number")
        basis = _constant(text, options, "bs", "text")
        bounds = _constant(text, options, "lower_bound", "number"), _constant(text, options, "upper_bound", "number")
        if not all(size.is_integer() for size in k):
            refuse(text, "`k` of a smooth must be a whole number.")
        if function == "t2" and basis not in (None, "cr"):
            refuse(text, "t2() is a product of cubic bases, and takes no other `bs`.")
        if basis != "cc" and bounds != (None, None):
            refuse(text, "only a cyclic smooth, with bs = 'cc', has bounds.")
        basis = "t2" if function == "t2" else basis or "tp"
        name = f"{function}({', '.join(covariates)})" + ("" if by is None else f":{by}")
        self.add(name, Smooth(Spline(covariates, basis, [int(size) for size in k], by, bounds)))

        lines = [] if basis == "cc" else [f"center({covariate})" for covariate in covariates]
        lines += [":".join(lines)] if basis == "t2" else []
        if by is None:
            return lines
        # As in mgcv, the levels' smooths are centred, while one that multiplies a number keeps its constant.
        constant = [] if isinstance(learn_factor(by, parse(by), table), Grouping) else [by]
        return constant + [f"{by}:{line}" for line in lines]

    def _add_random(self, text: str, sides: Sequence[tuple[Token | None, list[Token]]], table: pd.DataFrame) -> None:
        (_, effects), (bar, group) = sides[:2]
        if len(group) == 4 and _is_call(group) and group[0].value in ("C", "factor", "as.factor"):
            group = group[2:3]
        if len(sides) > 2 or not effects or len(group) != 1 or group[0].kind not in ("name", "column"):
            refuse(
                text,
                "a random effect is written (1 | vessel), with one column after the bar. For nested or combined "
                "groups, add a column that joins their names.",
            )
        assert bar is not None
        name, formula = group[0].value, Formula(_source(text, effects)).learn(table)
        if not formula.names:
            refuse(text, f"the random effect of '{name}' has no terms. For an intercept, write (1 | {name}).")
        if formula.names == ["Intercept"]:
            self.add_intercept(name)
        elif len(formula.names) == 1 and not {":", "["} & set(covariate := formula.names[0]):
            self.add_slope(quoted(covariate) if covariate in formula.columns else covariate, name)
        else:
            coefficients = Coefficients(formula.text, correlated=bar.end - bar.start == 1)
            self.add(f"random({name})", Grouped(coefficients, IID(name)))


def _depths(tokens: Sequence[Token]) -> Iterator[int]:
    """How many brackets are open after each token."""
    depth = 0
    for token in tokens:
        if token.kind == "symbol":
            depth += (token.value in ("(", "[")) - (token.value in (")", "]"))
        yield depth


def _split(tokens: Sequence[Token], symbols: Sequence[str]) -> Iterator[tuple[Token | None, list[Token]]]:
    """The stretches between these symbols outside any brackets, each with the symbol before it."""
    before: Token | None = None
    stretch: list[Token] = []
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if depth == 0 and token.kind == "symbol" and token.value in symbols:
            yield before, stretch
            before, stretch = token, []
        else:
            stretch.append(token)
    yield before, stretch


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    if len(tokens) < 2 or tokens[0][:2] != ("symbol", "(") or tokens[-1][:2] != ("symbol", ")"):
        return False
    *inside, last = _depths(tokens)
    return all(inside) and last == 0


def _is_call(tokens: Sequence[Token]) -> bool:
    return tokens[0].kind == "name" and _is_bracketed(tokens[1:])


def _source(text: str, tokens: Sequence[Token]) -> str:
    return text[tokens[0].start : tokens[-1].end]


def _refuse_misplaced(text: str, tokens: Sequence[Token]) -> None:
    for token, following in pairwise(tokens):
        if token.kind == "name" and following[:2] == ("symbol", "("):
            if token.value in _UNSUPPORTED:
                refuse(text, f"there is no {token.value}(). Write t2(x, y), or s(x, y) if both have the same units.")
            if token.value in _SMOOTHS:
                refuse(text, "a smooth is added with + and stands alone. For an interaction, write s(x, by = group).")


def _constants(text: str, options: dict[str, list[Token]], name: str, kind: str) -> list[Any]:
    if name not in options:
        return []
    node = parse(text, options[name])
    items = node.arguments if node.kind == "list" else (node,)
    if not items or any(item.kind != kind for item in items):
        refuse(text, f"`{name}` of a smooth must be {'a number' if kind == 'number' else 'text in quotes'}.")
    return [item.value for item in items]


def _constant(text: str, options: dict[str, list[Token]], name: str, kind: str) -> Any:
    values = _constants(text, options, name, kind)
    if len(values) > 1:
        refuse(text, f"`{name}` of a smooth is one value, not a list.")
    return values[0] if values else None
