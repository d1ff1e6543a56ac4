"""Naming the columns of a design matrix X (rows, columns) that earlier columns determine.

Column j is collinear when its residual on the earlier ones is below 1e-7 of its spread about its own mean (so that
units and a distant origin, as in raw years, do not count), or is mere rounding error.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from spatiotorch.messages import listing

_OF_SPREAD = 1e-7
_ROUNDING = 1e-12


def find_collinear(matrix: np.ndarray | sp.csr_matrix, names: list[str]) -> list[str]:
    """One sentence for each collinear column; none if the matrix has full rank."""
    if not names or _plainly_independent(matrix):
        return []
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    unit = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    unit /= np.maximum(np.linalg.norm(unit, axis=0), 1)
    spread = np.linalg.norm(unit - unit.mean(axis=0), axis=0)
    # R has the same angles between its columns as X, in far fewer rows.
    small = np.asarray(np.linalg.qr(unit, mode="r"))
    basis = np.zeros_like(small)
    kept: list[int] = []
    findings = []
    for j, name in enumerate(names):
        spanned = basis[:, : len(kept)]
        residual = small[:, j] - spanned @ (spanned.T @ small[:, j])
        residual -= spanned @ (spanned.T @ residual)
        size = np.linalg.norm(residual)
        if size > max(_OF_SPREAD * spread[j], _ROUNDING):
            basis[:, len(kept)] = residual / size
            kept.append(j)
        elif not unit[:, j].any():
            findings.append(f"{name} is zero in every row")
        elif len(findings) < 5:
            weights = np.abs(scipy.linalg.solve_triangular(spanned.T @ small[:, kept], spanned.T @ small[:, j]))
            partners = [names[k] for k, weight in zip(kept, weights, strict=True) if weight > 1e-6 * weights.max()]
            findings.append(f"{name} is determined by {listing(partners, 8)}")
        else:
            findings.append(f"{name} is determined by earlier columns")
    return findings


def _plainly_independent(matrix: np.ndarray | sp.csr_matrix) -> bool:
    """XᵀX is several times cheaper than a QR but has half the digits: enough to clear most designs, not to convict."""
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix if isinstance(matrix, np.ndarray) else (matrix.T @ matrix).toarray()
        norms = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(norms, norms)
    return bool(np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > 1e-9)


def absorbed_columns(levels: np.ndarray, matrix: np.ndarray) -> list[int]:
    """The columns that repeat a level. Those that merely repeat one another are the user's to fix or remove."""
    plain = {
        entry for entry in range(matrix.shape[1]) if matrix[:, entry].any() and _repeating(levels, matrix[:, [entry]])
    }
    collinear = set(_repeating(levels[:, :0], matrix)) - plain
    return [entry for entry in _repeating(levels, matrix) if entry not in collinear]


def _repeating(levels: np.ndarray, matrix: np.ndarray) -> list[int]:
    """The columns of `matrix` that are combinations of `levels` and of later columns."""
    basis, repeating = levels / np.linalg.norm(levels, axis=0), []
    for entry in reversed(range(matrix.shape[1])):
        left = matrix[:, entry] - basis @ (basis.T @ matrix[:, entry])
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) <= 1e-9 * np.linalg.norm(matrix[:, entry]):
            repeating.append(entry)
        else:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return repeating
