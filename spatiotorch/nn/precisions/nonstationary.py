"""A Matérn field whose range and standard deviation follow covariates (Ingebrigtsen, Lindgren and Steinsland 2014).

    log range[i] = log range + x[i] · range_effect,    log sd[i] = z[i] · sd_effect,    κ[i] = √8 / range[i]

    Q = T K C⁻¹ K T,    K = diag(κ²) C + G,    T = diag(1 / (√(4π) κ sd))

Both are nominal: they hold where the covariates change little within a range. With no effects this is `Matern`.
"""

import math
from typing import final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch import linalg
from spatiotorch.domains.mesh import Mesh, Projection
from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import Arrays, Product, Structure
from spatiotorch.nn.at_places import Slopes, at_places, optional_table
from spatiotorch.nn.constraints import Real
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.matern import MeshPrecision
from spatiotorch.nn.sharing import once_per_evaluation


@final
class NonstationaryMatern(MeshPrecision):
    """A Matérn field whose range and standard deviation are log-linear in covariates.

    The covariates are centred on their mean in the table, where the range is `range` and the nominal variance 1.

    Args:
        mesh: where the field lives.
        covariates: a table with the mesh's coordinates, of which each vertex takes the nearest row; or one with a row
            for each vertex. By default the observations.
        range_by, sd_by: formulas, such as "depth". Their coefficients are `range_effect` and `sd_effect`.
        range, anisotropy, projection: as for `Matern`.
    """

    def __init__(
        self,
        mesh: Mesh,
        covariates: pd.DataFrame | None = None,
        *,
        range_by: str | None = None,
        sd_by: str | None = None,
        range: float | None = None,
        anisotropy: Anisotropy | bool = False,
        projection: Projection = "linear",
    ) -> None:
        super().__init__(mesh, None, range, anisotropy, projection)
        given = {"range": range_by, "sd": sd_by}
        self._slopes = {name: Slopes(text, f"{name}_by") for name, text in given.items() if text is not None}
        if not self._slopes:
            raise InputError("Give `range_by` or `sd_by`, a formula such as 'depth'. Without either, use Matern.")
        self._table: pd.DataFrame | None = None
        if (covariates := optional_table(covariates, "covariates")) is not None:
            self._learn(covariates)

    def setup(self, table: pd.DataFrame) -> None:
        super().setup(table)
        if self._table is None:
            self._learn(table)

    @once_per_evaluation
    def values(self) -> Tensor:
        both, rows, lower, left, right = self._indices.on(self.noise_mass.device)
        operator, scale = self._operator().index_select(0, both), self._scale()
        square = self._square(operator, operator / self.noise_mass.index_select(0, rows))
        return square.index_select(0, lower) * scale.index_select(0, left) * scale.index_select(0, right)

    @once_per_evaluation
    def logdet(self) -> Tensor:
        return 2 * (linalg.logdet(self._operator_solver, self._operator()) + self._scale().log().sum()) - (
            self._logdet_mass
        )

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        factor, (scale, mass) = self._operator_factor(), self._by_row(b)
        return factor.solve(mass * factor.solve(b / scale)) / scale

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        scale, mass = self._by_row(noise)
        return self._operator_factor().solve(mass.sqrt() * noise) / scale

    def _learn(self, table: pd.DataFrame) -> None:
        self._table = table
        for name, slopes in self._slopes.items():
            unit = torch.tensor(0.5 / slopes.learn(table)(table).std(axis=0))
            self.add_module(f"{name}_effect", Parameter(0 * unit, Real(unit), labels=[slopes.names]))
        self._lay_out()

    def _follow_mesh(self, weights: np.ndarray | None = None) -> None:
        super()._follow_mesh(weights)
        self._lay_out()

    def _lay_out(self) -> None:
        table, own = self._table, self._operator_pattern
        assert table is not None
        designs = (slopes(table) for slopes in self._slopes.values())
        self._designs = Arrays(*(at_places(self, table, design - design.mean(axis=0)) for design in designs))
        below = np.flatnonzero(own.rows != own.cols)
        whole = Structure(self.size, np.append(own.rows, own.cols[below]), np.append(own.cols, own.rows[below]))
        self._square = Product(whole, whole)
        square, pattern = self._square.structure, self.pattern
        lower = np.searchsorted(square.rows * self.size + square.cols, pattern.rows * self.size + pattern.cols)
        self._indices = Arrays(np.append(np.arange(own.nnz), below), whole.rows, lower, pattern.rows, pattern.cols)
        self._diagonal = Arrays(own.diagonal)

    @once_per_evaluation
    def _effects(self) -> dict[str, Tensor]:
        designs = zip(self._slopes, self._designs.on(self.noise_mass.device), strict=True)
        none = dict.fromkeys(["range", "sd"], torch.zeros_like(self.noise_mass))
        return none | {name: design @ self.get_submodule(f"{name}_effect")() for name, design in designs}

    @once_per_evaluation
    def _kappa(self) -> Tensor:
        return math.sqrt(8) / self.range.value * torch.exp(-self._effects()["range"])

    @once_per_evaluation
    def _scale(self) -> Tensor:
        """The diagonal of T."""
        return torch.exp(-self._effects()["sd"]) / (math.sqrt(4 * math.pi) * self._kappa())

    @once_per_evaluation
    def _operator(self) -> Tensor:
        stiffness = self.operator_basis[:, 1:] @ self._coefficients()[1:]
        return stiffness.index_add(0, self._diagonal.on(stiffness.device)[0], self._kappa() ** 2 * self.noise_mass)

    @once_per_evaluation
    def _operator_factor(self) -> linalg.Factor:
        return self._operator_solver.factor(self._operator())

    def _by_row(self, like: Tensor) -> list[Tensor]:
        return [part.reshape(-1, *[1] * (like.ndim - 1)) for part in (self._scale(), self.noise_mass)]
