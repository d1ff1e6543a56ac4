"""A few simulated sites of three species, and Gaussian-process models of them."""

import numpy as np
import pandas as pd
import torch

from spatiotorch import nn
from spatiotorch.laplace.parameter_vector import ParameterVector

SPECIES = ["cod", "hake", "ling"]


def small_counts(sites=14, *, shared=True, seed=0):
    """Long and shuffled. Ling lacks some sites, and unless `shared` no two species have a site in common."""
    rng = np.random.default_rng(seed)
    parts = []
    for number, name in enumerate(SPECIES):
        if not (shared and parts):
            places = {"x": rng.uniform(0, 4, sites), "y": rng.uniform(0, 3, sites), "depth": rng.normal(size=sites)}
            places["bottom"] = np.resize(["mud", "rock", "sand"], sites)
        part = pd.DataFrame(places).assign(species=name, effort=rng.integers(4, 9, sites))
        link = 0.3 * number + np.sin(1.5 * part["depth"]) + 0.6 * np.cos(part["x"] + number)
        part["count"] = rng.poisson(part["effort"] * np.exp(link))
        part["hits"] = rng.binomial(part["effort"], 1 / (1 + np.exp(-link)))
        part["size"] = link + 0.2 * rng.standard_t(2, sites)
        parts.append(part.iloc[: sites - 3 * (name == "ling")])
    return pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)


def joint_model(terms, likelihood=None, response="count", **options):
    return nn.LatentModel(response, likelihood or nn.Poisson(), terms, species="species", **options)


def stirred(model, table, seed=0):
    """Set up, with every parameter moved off its start, so that no two are alike and no correlation is zero."""
    vector = ParameterVector(model.setup(table))
    vector.set(vector.get() + torch.tensor(np.random.default_rng(seed).uniform(-0.4, 0.4, len(vector))))
    return model


def written_out(term, left, right):
    """A term's prior covariance between two tables, from the formulas and the term's loadings."""
    kernel, loadings = term.inputs.kernel, term.species.loadings().detach().numpy()
    total = np.zeros((len(left), len(right)))
    for component, column in enumerate(loadings.T):
        if kernel == "categorical":
            between = left[term.inputs.names[0]].to_numpy()[:, None] == right[term.inputs.names[0]].to_numpy()
        else:
            a, b = (table[term.inputs.names].to_numpy(dtype=float) for table in (left, right))
            between = {"constant": 1.0, "linear": a @ b.T, "quadratic": a @ b.T + a**2 @ b.T**2}.get(kernel)
        if between is None:
            owner = term.kernel.shape if isinstance(term, nn.GaussianProcess) else term.precision
            scale = owner.length_scale.value.detach().numpy().reshape(loadings.shape[1], -1)[component]
            r = np.linalg.norm((a[:, None] - b) / scale, axis=2)
            between = np.exp(-(r**2) / 2) if kernel == "rbf" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
        by_species = dict(zip(term.species.labels or SPECIES, np.resize(column, 3), strict=False))
        weights = [np.array([by_species.get(name, 0.0) for name in table["species"]]) for table in (left, right)]
        total += np.outer(*weights) * between
    return total
