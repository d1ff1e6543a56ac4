"""The fitted interaction matrix B: its entries with Wald tests, and its eigenvalues and eigenvectors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg
import torch
from scipy.special import ndtr
from torch import Tensor

from spatiotorch.analysis.results import convergence_note, joined
from spatiotorch.analysis.zero_terms import ZeroParts, emptied, zero_parts
from spatiotorch.models.community.term import Community, estimated
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.interactions.forms import MERGED
from spatiotorch.results.fit import Fit

AT_BOUND = 1e-6


def interactions(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """B, with a row for the effect on the growth of each `target` species of the log density of each `source`.

    `z` and `p_value` are the two-sided Wald test that the effect is zero. They are conditional on the rank, and on any
    estimate that lies on a bound.
    """
    term = Community(fit)
    pairs = pd.MultiIndex.from_product([term.species] * 2, names=["target", "source"]).to_frame(index=False)
    table = pairs.join(estimated(fit, term.interactions, level))
    z = table["estimate"] / table["se"]
    return table.drop(columns="note").assign(z=z, p_value=2 * ndtr(-z.abs()), note=table["note"])


@dataclass(frozen=True)
class Eigenanalysis:
    """The axes of the community, the unregulated ones first and then from the weakest regulation to the strongest.

    Attributes:
        eigenvalues: for each `axis`, whether it is `regulated`; the real part of B's eigenvalue as `estimate`, with
            its `se`, `lower` and `upper`; its `imaginary` part; and the `modulus` of 1 + eigenvalue, which is the share
            of a disturbance that is left after a step.
        eigenvectors: for each `axis` and `species`, the eigenvector's `loading` and its `imaginary` part. A vector has
            length 1 and its largest entry is positive. Several unregulated axes have no single set of vectors; those
            given are the principal directions in which the community drifts. Vectors that nothing determines,
            because an eigenvalue or the process error is estimated as zero, are empty, and a column `note` says why.
    """

    eigenvalues: pd.DataFrame
    eigenvectors: pd.DataFrame


def eigenanalysis(fit: Fit, *, level: float = 0.95) -> Eigenanalysis:
    term = Community(fit)
    values, vectors = decomposition(term)
    size, regulated = len(values), np.arange(len(values)) >= len(values) - term.rank
    # To first order an eigenvalue moves by its left vector × the change of B × its right vector.
    weights = torch.tensor((np.linalg.pinv(vectors)[:, :, None] * vectors.T[:, None]).real, device=fit.model.device)
    at, fitted = weights.new_tensor(values.real.copy()), term.interactions().detach()

    def real_parts() -> Tensor:
        return at + (weights * (term.interactions() - fitted)).sum((1, 2))

    table = estimated(fit, real_parts, level)
    gaps = np.abs(values[:, None] - values) + np.eye(size)
    merged = (gaps[:, regulated] < MERGED).any(axis=1) & (term.form == "real")
    for note, rows in (("boundary", on_bound(term, values)), ("merged", merged), ("unregulated", ~regulated)):
        table.loc[rows, ["se", "lower", "upper"]] = np.nan
        table.loc[rows, "note"] = joined(note, convergence_note(fit))
    axes = pd.DataFrame({"axis": np.arange(1, size + 1), "regulated": regulated})
    table = axes.join(table.drop(columns="note")).assign(
        imaginary=values.imag, modulus=np.abs(1 + values), note=table["note"]
    )
    loadings = axes.merge(pd.DataFrame({"species": term.species}), how="cross")
    loadings = loadings.assign(loading=vectors.T.real.ravel(), imaginary=vectors.T.imag.ravel())
    reasons = np.repeat(_undetermined(fit, values, regulated), size)
    return Eigenanalysis(table, emptied(loadings, reasons, ["loading", "imaginary"]))


def zero_process(fit: Fit) -> ZeroParts:
    """The species that have no process error."""
    return zero_parts(fit, Community(fit).term)


def _undetermined(fit: Fit, values: np.ndarray, regulated: np.ndarray) -> np.ndarray:
    """For each axis, why it has no eigenvector."""
    zero = np.abs(values) < AT_BOUND
    if zero.sum() < 2:
        return np.full(len(values), "")
    # Axes with an eigenvalue of zero span a space in which B prefers no direction.
    if (zero & regulated).any():
        return np.where(zero, "the eigenvalue of a regulated axis is estimated as zero", "")
    return np.where(zero, zero_process(fit).reason(), "")


def decomposition(term: Community) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and right eigenvectors, as columns, in the order of `Eigenanalysis`."""
    matrix, rank = host(term.interactions()), term.rank
    columns, _, rows = np.linalg.svd(matrix)
    regulated, null = columns[:, :rank], rows[rank:].T
    values, within = scipy.linalg.eig(regulated.T @ matrix @ regulated) if rank else (np.zeros(0), np.zeros((0, 0)))
    if term.form in ("real", "cholesky", "diagonal"):
        # Rounding can split a merged pair into the complex plane.
        values, within = values.real, within.real
    order = np.lexsort((-values.imag, -values.real))
    lasting = np.linalg.pinv(np.column_stack([null, regulated]))[: null.shape[1]]
    process = host(term.process()) if term.has_process else np.eye(len(matrix))
    drifting = null @ np.linalg.eigh(lasting @ process @ lasting.T)[1][:, ::-1]
    vectors = np.column_stack([drifting, regulated @ within[:, order]])
    vectors = vectors / vectors[np.abs(vectors).argmax(axis=0), np.arange(len(matrix))]
    return np.concatenate([np.zeros(null.shape[1]), values[order]]), vectors / np.linalg.norm(vectors, axis=0)


def on_bound(term: Community, values: np.ndarray) -> np.ndarray:
    bounds = term.bounds
    return (
        np.zeros(len(values), dtype=bool) if bounds is None else np.abs(values[:, None] - bounds).min(axis=1) < AT_BOUND
    )
