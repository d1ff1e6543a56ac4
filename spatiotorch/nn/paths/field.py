"""The term of a path model: A x, with x = P x + e."""

from typing import final

import numpy as np
import pandas as pd

from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.parameter import reconstrain
from spatiotorch.nn.paths.operators import Arrow, Lag, Operator
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.terms.base import Design, Start, Term


@final
class PathField(Term):
    """A field with the precision `PathPrecision(paths, exogenous)`, started from the spread of each variable's data.

    Unless `exogenous` holds `Variables`, which have standard deviations of their own, it is given one `sd`.
    """

    precision: PathPrecision

    def __init__(self, paths: Operator | None, exogenous: Precision) -> None:
        if isinstance(exogenous, Precision) and not any(isinstance(m, Variables | Scaled) for m in exogenous.modules()):
            exogenous = Scaled(exogenous)
        super().__init__(PathPrecision(paths, exogenous))

    def design(self, table: pd.DataFrame) -> Design:
        return Design(self.precision.project(table))

    def start(self, design: Design, start: Start) -> None:
        assert design.matrix is not None
        exogenous, axes = self.precision.exogenous, list(self.precision.axes.values())
        seen = np.diff(design.matrix.indptr) > 0
        squares = np.square(start.residual.tolist())[seen]
        overall = _spread(squares, start.scale)
        trees = [module._variance_at_tips() for module in exogenous.modules() if isinstance(module, Evolution)]
        gain = np.sqrt(np.prod([variance.mean() for variance in trees]))
        place = next((place for place, axis in enumerate(axes) if isinstance(axis, Variables)), None)
        if isinstance(exogenous, Scaled):
            exogenous.sd.suggest(overall / gain)
        elif place is not None and isinstance(variables := axes[place], Variables):
            touched = design.matrix.indices[design.matrix.indptr[:-1][seen]]
            codes = np.unravel_index(touched, [axis.size for axis in axes])[place]
            spreads = np.array([_spread(squares[codes == code], overall) for code in range(variables.size)])
            operators = [summand.factors.get(variables.name) for summand in self.precision.paths.summands()]
            if variables.sd is not None and any(isinstance(op, Arrow) and op.source != op.target for op in operators):
                # A variable that others drive does not shrink with its sd, so xᵀ Q x is a difference of huge terms.
                coarse = Scale()
                coarse.floor_share = 1e-3
                reconstrain(variables.sd, coarse)
            variables._suggest(spreads / gain)
            self.precision._suggest(dict(zip(variables.levels.labels, spreads.tolist(), strict=True)))

    def doubtful_signs(self, table: pd.DataFrame) -> list[list[int]]:
        """Sets of entries of `path` whose likelihood has a second optimum with all their signs changed.

        Where samples lie mostly two steps apart, an odd lag shows little but the square of its coefficient.
        """
        precision, sets = self.precision, []
        for name, axis in precision.axes.items():
            entries = {
                precision.names.index(summand.coefficients[0].name)
                for summand in precision.paths.summands()
                if len(summand.coefficients) == 1
                and isinstance(lag := summand.factors.get(name), Lag)
                and lag.steps % 2
            }
            if precision.path is None or not entries or any(precision.path.chosen[entry] for entry in entries):
                continue
            gaps = np.diff(np.unique(axis.project(table).indices))
            # With no odd gap at all the two optima are equal, and the positive one is kept.
            if (gaps % 2).any() and (gaps == 1).mean() < 0.5:
                sets.append(sorted(entries))
        return sets


def _spread(squares: np.ndarray, otherwise: float) -> float:
    """The root mean square of some residuals, unless the fixed effects have left none."""
    spread = float(np.sqrt(squares.mean())) if len(squares) > 1 else 0.0
    return spread if spread > 1e-12 * otherwise else otherwise
