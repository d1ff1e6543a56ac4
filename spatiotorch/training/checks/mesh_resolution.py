"""The check that a mesh is fine enough for the range that was fitted on it.

A field is linear within each triangle. Where its range is little longer than the edges, the vertices decide what it can
show, and the likelihood and the index change with the mesh. Only triangles that hold observations are judged, since the
band round the data is coarse by design.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from spatiotorch.laplace.posterior import Posterior
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import spatial_precisions
from spatiotorch.nn.model import Slot
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.coregionalised import MeshComponents
from spatiotorch.results.record import Check

# At this many edges to a range, neighbouring vertices are correlated by about 0.3.
LEAST_EDGES_PER_RANGE = 1.5
# A field that varies by less than this share of the predictor's typical variation is zero, and its range means nothing.
NEGLIGIBLE = 5e-3
CAVEAT = "the mesh is coarse for the fitted range"


@torch.no_grad()
def mesh_checks(posterior: Posterior, table: pd.DataFrame) -> list[Check]:
    """A note if any field that is not zero has a range too short for its mesh. No row may have weight 0."""
    model = posterior.model
    if not spatial_precisions(model):
        return []
    observed = model.observe(table)
    least = NEGLIGIBLE * model.likelihood.predictor_scale(observed.y, **observed.extras)
    coarse: dict[tuple[float, float, bool], list[str]] = {}
    for slot in model.slots:
        for field, reach, rows in _fields(slot, table, least):
            assert field.mesh is not None
            anisotropy = getattr(field, "anisotropy", None)
            if isinstance(anisotropy, Anisotropy):
                reach /= float(anisotropy.derived()["anisotropy_ratio"].value.sqrt())
            edge = float(np.median(field.mesh._edges_at(rows)))
            if reach < LEAST_EDGES_PER_RANGE * edge and _spread(posterior, slot, rows) > least:
                coarse.setdefault((reach, edge, isinstance(anisotropy, Anisotropy)), []).append(f"'{slot.name}'")
    if not coarse:
        return []
    findings = [
        f"the {'shortest ' * directed}range of {' and '.join(names)} is {reach:.4g}, and the edges where the data are "
        f"have a median length of {edge:.4g}"
        for (reach, edge, directed), names in coarse.items()
    ]
    message = (
        f"The mesh is too coarse for the range: {listing(findings, 3, separator='; ')}. The estimates and any index "
        "may depend on the mesh by more than their standard errors say. Measure that with `spatiotorch.refine_mesh` "
        f"or `spatiotorch index --refine-mesh`, or use a mesh with edges under {min(key[0] for key in coarse) / 2:.3g}."
    )
    return [Check("mesh", "note", message, {"": CAVEAT})]


def _fields(slot: Slot, table: pd.DataFrame, least: float) -> Iterator[tuple[Precision, float, pd.DataFrame]]:
    """Each of a term's fields on a mesh, with its range and the rows that it applies to."""
    for module in spatial_precisions(slot.term):
        if isinstance(module, MeshComponents):
            ranges = module.range.value.reshape(-1)
            present = module.species.loadings().abs().amax(0) > least
            rows = table[module.sharing.codes(table) >= 0]
            if len(rows) and present.any():
                yield module._hidden[0], float(ranges[present].min()), rows
        elif isinstance(reach := getattr(module, "range", None), Parameter):
            yield module, float(reach.value.min()), table


def _spread(posterior: Posterior, slot: Slot, rows: pd.DataFrame) -> float:
    """The standard deviation among the rows of the term's part of the predictor."""
    link = posterior.predictors(rows, uncertainty="none", terms=[slot.name], offset=False)[0]
    return float(link[:, slot.predictor].std(correction=0))
