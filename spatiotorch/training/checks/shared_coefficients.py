"""The note that several species have one coefficient, which is rarely what was meant."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.messages import listing
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.record import Check
from spatiotorch.tables import Levels
from spatiotorch.tables.columns import quoted


def sharing_checks(model: LatentModel, table: pd.DataFrame) -> list[Check]:
    if model.species is None or len(levels := Levels(table, model.species)) < 2:
        return []
    codes, shared = levels.codes(table), []
    for slot in model.slots:
        if isinstance(slot.term, Fixed):
            shared += _shared(slot.term, table, codes)
    if not shared:
        return []
    message = (
        f"All species share the same coefficient of {listing(list(dict.fromkeys(shared)))}, so every result shows one "
        f"effect for all. For an effect of each, cross it with the species, as in {quoted(model.species)}:depth."
    )
    return [Check("shared coefficients", "note", message)]


def _shared(term: Fixed, table: pd.DataFrame, codes: np.ndarray) -> list[str]:
    """Covariates that vary within several species, and for whose effect no other column lets them differ."""
    matrix, names = term.formula.compact(table), term.formula.names
    by_species = (_dense(matrix[codes == code]) for code in range(codes.max() + 1))
    varies = np.array([np.ptp(rows, axis=0) > 0 for rows in by_species])
    suspects = np.flatnonzero(
        (varies.sum(0) > 1) & (term.coefficients.free.cpu().numpy() | (term.precision is not None))
    )
    if not len(suspects):
        return []
    matrix = _dense(matrix)
    # The part of each such column that lies in one species must be a combination of the design's columns.
    first = varies[:, suspects].argmax(0)
    parts, size = matrix[:, suspects] * (codes[:, None] == first), np.linalg.norm(matrix, axis=0).clip(1e-300)
    means = np.eye(len(varies))[codes]
    design = np.hstack([matrix / size, means])
    left = parts - design @ np.linalg.lstsq(design, parts, rcond=None)[0]
    is_shared = np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(parts, axis=0)
    return [f"'{names[entry]}'" for entry in suspects[is_shared]]


def _dense(matrix: np.ndarray | sp.csr_matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
