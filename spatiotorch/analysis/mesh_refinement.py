"""How much a fit depends on its mesh: fit it again with every edge cut into equal parts, and compare."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit, whole_number
from spatiotorch.analysis.index import abundance_index
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.coregionalised import MeshComponents
from spatiotorch.nn.precisions.matern import MeshPrecision
from spatiotorch.results.fit import Fit
from spatiotorch.results.row_arguments import Grouping, PerRow
from spatiotorch.results.saving import Origin
from spatiotorch.training import fitting
from spatiotorch.training.defaults import MAX_STEPS


@dataclass(frozen=True)
class MeshRefinement:
    """What `refine_mesh` returns.

    Attributes:
        fit: the fit on the finer mesh.
        vertices: their number before and after.
        nll_change: the negative log likelihood on the finer mesh less that on the first.
        index: a row for each total, with the bias-corrected index on the `coarse` and the `fine` mesh, the `change` as
            a share of the first, `change_in_se` in standard errors of the first, and a `note`. None without a grid.
    """

    fit: Fit
    vertices: tuple[int, int]
    nll_change: float
    index: pd.DataFrame | None

    def summary(self) -> str:
        """How far the likelihood and the index moved, as text."""
        lines = [
            f"With {self.vertices[1]:,} vertices in place of {self.vertices[0]:,}, the negative log likelihood changes "
            f"by {self.nll_change:+.2f}, to {self.fit.nll:.2f}."
        ]
        if self.index is not None and self.index["change_in_se"].notna().any():
            # A total with no standard error, such as that of a year of zeros, changes by an arbitrary share.
            known = self.index[self.index["change_in_se"].notna()]
            lines.append(
                f"The index moves by up to {known['change'].abs().max():.1%}, and by up to "
                f"{known['change_in_se'].abs().max():.2f} standard errors."
            )
        if any(check.name == "mesh" and check.status != "ok" for check in self.fit.checks):
            lines.append("The finer mesh is still too coarse for its range, so a finer one yet may move them again.")
        if not self.fit.converged:
            lines.append(f"The fit on the finer mesh did NOT converge. {self.fit.failures}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def refine_mesh(
    fit: Fit,
    grid: pd.DataFrame | None = None,
    *,
    area: PerRow | None = None,
    by: Grouping = (),
    factor: int = 2,
    max_steps: int = MAX_STEPS,
    progress: bool = False,
) -> MeshRefinement:
    """Fit a model again on a finer mesh, from its present estimates, and report how far the nll and the index move.

    Args:
        fit: a fitted model with a field on a mesh. It is not changed.
        grid: the cells of the index; by default those of the fit's config. With neither, no index is compared.
        area: each cell's area, as in `abundance_index`; by default that of the fit's config.
        by: columns of the grid that divide it into regions.
        factor: the number of parts that each edge is cut into. The vertices grow by about its square.
        max_steps: the most steps that the new fit may take.
        progress: show the new fit's progress.

    Returns:
        The new `fit`, the `nll_change`, the two versions of the `index`, and a `summary()` in words.
    """
    require_flags(progress=progress)
    require_fit(fit)
    factor = whole_number(factor, "factor", 2)
    meshes = {id(field.mesh): field.mesh for field in _fields(fit.model)}
    if not meshes:
        raise InputError("This model has no Matern or Barrier field, so it has no mesh to refine.")
    finer = {key: mesh.subdivided(factor) for key, mesh in meshes.items()}
    if fit.origin is not None and fit.origin.grid is not None:
        area = fit.origin.config["grid"].get("area") if area is None else area
        grid = fit.origin.grid if grid is None and fit.record.standard_errors else grid
    options: dict[str, Any] = {"by": by} if area is None else {"by": by, "area": area}
    # Before the new fit, so that a fault in the grid costs no time.
    coarse = None if grid is None else abundance_index(fit, grid, **options)
    refitted = fitting.fit(
        _on_meshes(fit, finer),
        fit.table,
        standard_errors=fit.record.standard_errors,
        max_steps=max_steps,
        device=fit.model.device,
        progress=progress,
    )
    refitted.origin = _refined_origin(fit.origin, factor)
    fit.warn_unless_converged()
    index = None if coarse is None or grid is None else _compared(coarse, abundance_index(refitted, grid, **options))
    before, after = (sum(mesh.n_vertices for mesh in each.values()) for each in (meshes, finer))
    return MeshRefinement(refitted, (before, after), refitted.nll - fit.nll, index)


def _fields(model: LatentModel) -> list[MeshPrecision]:
    modules = [m._hidden[0] if isinstance(m, MeshComponents) else m for m in model.modules()]
    return [module for module in modules if isinstance(module, MeshPrecision)]


@torch.no_grad()
def _on_meshes(fit: Fit, finer: dict[int, Mesh]) -> LatentModel:
    """A copy of the fitted model in which each mesh, known by its id, has given way to another."""
    model = copy.deepcopy(fit.model, dict(finer)).cpu()
    for field in _fields(model):
        field._follow_mesh()
    for module in model.modules():
        if isinstance(module, MeshComponents):
            module._inner = module._hidden[0].pattern
            module._index()
    # Extending makes every precision that is built on a field lay out its values again.
    model = model.extended(fit.table)
    for slot in model.slots:
        precision = slot.term.precision
        if precision is not None and precision.project(fit.table).shape[1] != precision.size:
            state = copy.deepcopy(precision.state_dict())
            precision.setup(fit.table)
            if precision.project(fit.table).shape[1] != precision.size:
                raise InputError(
                    f"The term '{slot.name}' keeps matrices of its own from the mesh, so it cannot be moved to "
                    "another. Build the model again on `mesh.subdivided(2)`, and fit that."
                )
            precision.load_state_dict(state)
    return model


def _refined_origin(origin: Origin | None, factor: int) -> Origin | None:
    """The origin whose config gives the finer meshes, so that the new fit can be saved and loaded like the first."""
    if origin is None:
        return None
    config = copy.deepcopy(origin.config)
    parts, found = [config["model"]], False
    while parts:
        part = parts.pop()
        if isinstance(part, dict):
            if isinstance(mesh := part.get("mesh"), dict) and "projection" in mesh:
                mesh["subdivide"], found = factor * (mesh.get("subdivide") or 1), True
            parts.extend(part.values())
        elif isinstance(part, list):
            parts.extend(part)
    # A config of `type: module` makes its mesh in code.
    return replace(origin, config=config) if found and config["model"]["type"] != "module" else None


def _compared(coarse: pd.DataFrame, fine: pd.DataFrame) -> pd.DataFrame:
    before, after = coarse["bias_corrected"], fine["bias_corrected"]
    return coarse.iloc[:, : list(coarse.columns).index("estimate")].assign(
        coarse=before,
        fine=after,
        change=(after - before) / before.abs().replace(0, np.nan),
        change_in_se=(after - before) / coarse["se"].replace(0, np.nan),
        note=fine["note"],
    )
