"""A model formula, and its design matrix X of shape (rows, columns).

formulaic expands the operators (+ - : * / ^) and supplies the bases. It evaluates factors as Python, so it is shown
only placeholders; the factors themselves go through our own parser.
"""

import itertools
import math
from typing import Any, Self, final

import formulaic
import numpy as np
import pandas as pd
import scipy.sparse as sp
from formulaic.errors import FormulaicError

from spatiotorch.errors import InputError, SpatiotorchError, TooLargeError
from spatiotorch.formulas.collinearity import find_collinear
from spatiotorch.formulas.evaluation import columns_of
from spatiotorch.formulas.factors import Factor, Grouping, is_grouping, learn_factor, split_call
from spatiotorch.formulas.parser import Node, Token, clean, parse, refuse, tokenize
from spatiotorch.messages import listing, shorten
from spatiotorch.tables.columns import describe_rows, source_of

MAX_TERMS = 5000
MAX_INTERACTION = 8
MAX_COLUMNS = 5000
MAX_CELLS = 500_000_000
# Up to this many columns, a design with no more rows is quick to search for the columns to name.
_MOST_SATURATED = 500
# The design, and the work of finding its rank and the starting values, in copies of the design.
_COPIES_TO_FIT = 6
# Cells that are not worth asking the system for its free memory.
_SMALL = 1_000_000
# A larger design than that is built sparse if under this share of it can be other than zero.
SPARSE_SHARE = 0.2

# A product of factors: each one's number, and whether it goes without its reference level.
Block = tuple[tuple[int, bool], ...]


def split_formula(text: str) -> tuple[str | None, str]:
    """The response (None if there is none) and the right side of `response ~ terms`."""
    text = clean(text)
    depth, tildes = 0, []
    for token in tokenize(text):
        depth += _opens(token)
        if token[:2] == ("symbol", "~") and depth == 0:
            tildes.append(token.start)
    if not tildes:
        return None, text
    right = text[tildes[0] + 1 :].strip()
    if len(tildes) > 1 or not right:
        refuse(text, "a formula has one ~ with terms after it, as in density ~ 1 + depth.")
    return text[: tildes[0]].strip() or None, right


@final
class Formula:
    """The right side of a formula, as in `0 + C(year) + poly(log(depth), 2)`. It is never run as code.

    `columns` lists the table's columns that it uses. After `learn`, `names` lists the design matrix's columns.
    """

    def __init__(self, text: str | int) -> None:
        response, self.text = split_formula(str(text) if isinstance(text, int) else text)
        if response is not None:
            refuse(str(text), f"only the right side belongs here. Give '{response}' as the response.")
        self._sources, self._terms = _expand(self.text)
        arguments = [split_call(tree, self.text)[1] for _, tree in self._sources]
        self._used = sorted({i for term in self._terms for i in term})
        self.columns = list(dict.fromkeys(name for i in self._used for name in columns_of(arguments[i])))
        self._factors: dict[int, Factor] = {}
        self._blocks: list[Block] = []
        self._names: list[str] | None = None

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @property
    def names(self) -> list[str]:
        if self._names is None:
            raise SpatiotorchError(f"The formula '{self.text}' has not seen data: call learn(table) first.")
        return list(self._names)

    @property
    def factor_columns(self) -> list[str]:
        """The columns whose levels have coefficients of their own, once the formula is learnt."""
        return [f.levels.name for f in self._factors.values() if isinstance(f, Grouping) and f.computed is None]

    def learn(self, table: pd.DataFrame, *, full_rank: bool = True, contrasts: bool = True) -> Self:
        """Fix the levels and the constants of every transform.

        Args:
            full_rank: refuse collinear columns.
            contrasts: False keeps every level of each grouping, so that none is a reference.
        """
        if self._terms and not len(table):
            raise InputError(f"Cannot use the formula '{self.text}': {source_of(table)} has no rows.")
        self._names = None
        self._factors = {i: learn_factor(*self._sources[i], table) for i in self._used}
        groupings = {i for i, factor in self._factors.items() if isinstance(factor, Grouping)}
        every_level = [tuple((i, False) for i in term) for term in self._terms]
        self._blocks = _full_rank_blocks(self._terms, groupings) if contrasts else every_level
        labels = [[self._labels(*part) for part in block] for block in self._blocks]
        width = sum(math.prod(map(len, parts)) for parts in labels)
        if width > MAX_COLUMNS or width * len(table) > MAX_CELLS or (width >= len(table) and width > _MOST_SATURATED):
            raise TooLargeError(
                f"The formula '{self.text}' makes {width:,} columns of {len(table):,} rows; the limits are "
                f"{MAX_COLUMNS:,} columns, fewer than the rows, and {MAX_CELLS:,} cells. {self._size_advice()}"
            )
        # The first factor varies fastest, as in R.
        names = [":".join(name[::-1]) or "Intercept" for parts in labels for name in itertools.product(*parts[::-1])]
        stored = self._stored_width() if self._is_sparse(len(table), width) else width
        self._require_memory(len(table), stored, _COPIES_TO_FIT)
        if full_rank and (findings := find_collinear(self._matrix(table, names), names)):
            raise InputError(self.collinear_message(findings, table, width))
        self._names = names
        return self

    def collinear_message(self, findings: list[str], table: pd.DataFrame, width: int) -> str:
        few = f" There are {width} columns but only {len(table)} rows." if width > len(table) else ""
        return (
            f"The formula '{self.text}' has collinear columns in {source_of(table)}, so their coefficients cannot "
            f"be told apart: {listing(findings, separator='; ')}.{few} Remove one term of each such set or merge "
            "levels; for high powers, use poly()."
        )

    def at_other_levels(self, table: pd.DataFrame, counted: np.ndarray) -> np.ndarray:
        """Where a row has a level of some grouping that no `counted` row has. The formula need not be learnt."""
        other = np.zeros(len(table), dtype=bool)
        for text, tree in (self._sources[i] for i in self._used):
            if is_grouping(tree, table):
                grouping = learn_factor(text, tree, table)
                assert isinstance(grouping, Grouping)
                codes = grouping.codes(table)
                other |= ~np.isin(codes, codes[counted])
        return other

    def _size_advice(self) -> str:
        groupings = [factor for factor in self._factors.values() if isinstance(factor, Grouping)]
        if not groupings:
            return "Use fewer rows, fewer interactions or smaller bases."
        most = max(groupings, key=lambda grouping: len(grouping.names))
        return (
            f"{most.text} has {len(most.names):,} levels. Make a grouping with many levels a random effect, "
            "or cross fewer terms."
        )

    def _require_memory(self, rows: int, width: int, copies: int) -> None:
        if rows * width > _SMALL:
            # Reading a config must not load torch.
            from spatiotorch.linalg import require_memory

            what = f"The formula '{self.text}', with {width:,} columns of {rows:,} rows,"
            require_memory(8 * copies * rows * width, what, self._size_advice())

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """The float64 design matrix: one row for each row of the table, one column for each of `names`."""
        return self._matrix(table, self.names)

    def compact(self, table: pd.DataFrame) -> np.ndarray | sp.csr_matrix:
        """The design matrix, which is sparse if it is large and its groupings leave it mostly zeros."""
        rows, width = len(table), len(self.names)
        if not self._is_sparse(rows, width):
            return self(table)
        factors = {
            i: f.codes(table)[:, None] if isinstance(f, Grouping) else f(table) for i, f in self._factors.items()
        }
        start, all_columns, all_values = 0, [], []
        for block in self._blocks:
            columns, values, stride = np.full((rows, 1), start), np.ones((rows, 1)), 1
            for i, reduced in block:
                own = factors[i]
                if isinstance(self._factors[i], Grouping):
                    places, own = (own - reduced).clip(min=0), own >= reduced
                else:
                    places = np.arange(own.shape[1])[None]
                columns = (stride * places[:, :, None] + columns[:, None]).reshape(rows, -1)
                with np.errstate(all="ignore"):
                    values = (own[:, :, None] * values[:, None]).reshape(rows, -1)
                stride *= len(self._labels(i, reduced))
            if stride:
                all_columns.append(columns)
                all_values.append(values)
            start += stride
        columns, values = np.hstack(all_columns), np.hstack(all_values)
        if not np.isfinite(values).all():
            return self(table)
        starts = columns.shape[1] * np.arange(rows + 1)
        matrix = sp.csr_matrix((values.ravel(), columns.ravel(), starts), shape=(rows, width))
        matrix.eliminate_zeros()
        return matrix

    def _stored_width(self) -> int:
        """The most entries of a row that can be other than zero."""
        widths = {i: 1 if isinstance(factor, Grouping) else len(factor.names) for i, factor in self._factors.items()}
        return sum(math.prod(widths[i] for i, _ in block) for block in self._blocks)

    def _is_sparse(self, rows: int, width: int) -> bool:
        return rows * width > _SMALL and self._stored_width() < SPARSE_SHARE * width

    def _labels(self, i: int, reduced: bool) -> list[str]:
        factor = self._factors[i]
        return factor.contrast_names if reduced and isinstance(factor, Grouping) else factor.names

    def _matrix(self, table: pd.DataFrame, names: list[str]) -> np.ndarray:
        rows = len(table)
        self._require_memory(rows, len(names), 3)
        values = {i: factor(table) for i, factor in self._factors.items()}
        matrix = np.empty((rows, len(names)))
        start = 0
        for block in self._blocks:
            product, *others = [values[i][:, int(reduced) :] for i, reduced in block] or [np.ones((rows, 1))]
            for other in others:
                with np.errstate(all="ignore"):
                    product = (other[:, :, None] * product[:, None, :]).reshape(rows, other.shape[1] * product.shape[1])
            matrix[:, start : start + product.shape[1]] = product
            start += product.shape[1]
        bad = ~np.isfinite(matrix)
        if bad.any():
            raise InputError(
                f"{listing([names[j] for j in np.flatnonzero(bad.any(axis=0))])} of the formula '{self.text}' is not "
                f"finite in {describe_rows(table, bad.any(axis=1))}. Correct or rescale the columns that go into it."
            )
        return matrix


def _opens(token: Token) -> int:
    return (token.value in ("(", "[")) - (token.value in (")", "]")) if token.kind == "symbol" else 0


def _expand(text: str) -> tuple[list[tuple[str, Node]], list[tuple[int, ...]]]:
    """The distinct factors, each with its text and tree, and the terms as tuples of their numbers."""
    tokens = tokenize(text)
    sources: dict[Node, str] = {}
    outline: list[Token] = []
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.kind in ("name", "column"):
            if token.kind == "name" and end < len(tokens) and tokens[end][:2] == ("symbol", "("):
                depths = itertools.accumulate(_opens(other) for other in tokens[end:])
                end = next((end + k + 1 for k, depth in enumerate(depths) if depth == 0), len(tokens))
            tree = parse(text, tokens[at:end])
            label = token.value if end == at + 1 else " ".join(text[token.start : tokens[end - 1].end].split())
            sources.setdefault(tree, label)
            token = token._replace(kind="name", value=f"f{list(sources).index(tree)}")
        elif token[:2] == ("symbol", "or"):
            refuse(text, "random effects such as (1 | vessel) are terms of the model, not of its formula.")
        elif token.kind == "number":
            _check_number(text, token, outline)
        elif token.kind == "text" or token.value not in ("+", "-", "*", "/", ":", "^", "in", "(", ")"):
            refuse(text, f"did not expect {text[token.start : token.end]!r}. Put arithmetic and tests inside I(...).")
        outline.append(token)
        at = end
    as_arithmetic = [token._replace(value="%") if token.value in (":", "in") else token for token in outline]
    _count_terms(parse(text, as_arithmetic), text)
    try:
        parsed: Any = formulaic.Formula(" ".join("%in%" if token.value == "in" else token.value for token in outline))
        terms = [tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in parsed]
    except (FormulaicError, ValueError, TypeError):
        refuse(text, "its operators do not make a formula. Join terms with +, and put arithmetic inside I(...).")
    if any(len(term) > MAX_INTERACTION for term in terms):
        raise TooLargeError(f"'{shorten(text)}' has an interaction of more than {MAX_INTERACTION} factors, the limit.")
    return [(label, tree) for tree, label in sources.items()], terms


def _check_number(text: str, token: Token, before: list[Token]) -> None:
    previous = before[-1].value if before else "+"
    if previous == "^":
        # R reads depth^2 as depth, without a word.
        if len(before) < 2 or before[-2].value != ")":
            refuse(text, "in a formula ^ crosses terms. For a power, write I(depth^2) or poly(depth, 2).")
        if token.value not in [str(k) for k in range(1, MAX_INTERACTION + 1)]:
            refuse(text, f"terms can be crossed to a whole power from 1 to {MAX_INTERACTION}.")
    elif token.value not in ("0", "1") or previous not in ("+", "-", "("):
        refuse(text, f"did not expect the number {token.value}. Put arithmetic inside I(...), as in I(depth / 100).")


def _count_terms(node: Node, text: str) -> int:
    """An upper bound on the work of expanding the operators, which grows exponentially with the text."""
    if node.kind != "operator":
        if node.kind not in ("column", "number"):
            refuse(text, "a term is missing between its brackets.")
        return 1
    sizes = [_count_terms(argument, text) for argument in node.arguments]
    if node.value == "^":
        if node.arguments[1].kind != "number" or sizes[0] == 1:
            refuse(text, "in a formula ^ crosses terms, as in (a + b)^2. For a power, write I(depth^2).")
        size = sizes[0] ** int(node.arguments[1].value)
    elif node.value in ("*", "/", "%"):
        if any(argument.kind == "number" for argument in node.arguments):
            refuse(text, "a number cannot be crossed with a term. Put arithmetic inside I(...), as in I(1 / depth).")
        size = math.prod(sizes) + (0 if node.value == "%" else sum(sizes))
    else:
        size = sum(sizes)
    if size > MAX_TERMS:
        raise TooLargeError(f"'{shorten(text)}' expands to more than {MAX_TERMS:,} terms, which is the limit.")
    return size


def _full_rank_blocks(terms: list[tuple[int, ...]], groupings: set[int]) -> list[Block]:
    """Code each term so that it adds just what earlier terms do not span, by the method of patsy and formulaic.

    A grouping spans a constant and its contrasts, so a term spans one piece for each subset of its groupings. The
    pieces that are new are kept, and two that differ by one grouping's contrasts merge into its full indicators.
    """
    spanned: set[frozenset[int]] = set()
    blocks = []
    for term in terms:
        groups = [i for i in term if i in groupings]
        pieces: list[dict[int, bool]] = []
        for subset in (s for size in range(len(groups) + 1) for s in itertools.combinations(groups, size)):
            piece = {i: i in groupings for i in term if i in subset or i not in groupings}
            if frozenset(piece) in spanned:
                continue
            spanned.add(frozenset(piece))
            while smaller := [p for p in pieces if len(p) == len(piece) - 1 and p.items() <= piece.items()]:
                (extra,) = piece.keys() - smaller[0].keys()
                if not piece[extra]:
                    break
                pieces.remove(smaller[0])
                piece[extra] = False
            pieces.append(piece)
        blocks += [tuple(piece.items()) for piece in pieces]
    return blocks
