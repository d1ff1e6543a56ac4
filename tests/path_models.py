"""Small simulated path models, and the dense algebra that tests hold them against."""

from functools import cache

import numpy as np
import pandas as pd

import spatiotorch as st
from spatiotorch.config.files import Files
from spatiotorch.config.recipe import Context
from spatiotorch.models.graphical.recipe import Graphical

TREE = "((A:1,B:1,C:0.5):2,((D:0.7,E:1.2):0,(F:0.4,G:0.4):1.1):1.5,H:2.5);"
ARROWS = "kelp -> kelp, 1, growth\nurchin -> kelp, 0, grazing\nurchin -> urchin, 1, survival"


def build(table, files=None, **settings):
    """The model of a config's `model` section, and the table as it takes it."""
    recipe = Graphical(**settings)
    prepared = recipe.prepare(table)
    return recipe.build(prepared, Context(files or Files())), prepared


def fitted(table, files=None, options=None, **settings):
    return st.fit(*build(table, files, **settings), progress=False, **options or {})


def shared_ancestry(tree):
    """For each pair of nodes, the depth of their last common ancestor."""
    below = np.eye(len(tree.parents))
    for node, parent in list(enumerate(tree.parents))[1:]:
        below[node] += below[parent]
    return (below * tree.lengths) @ below.T


def stationary_covariance(tree, theta):
    apart = tree.depths[:, None] + tree.depths - 2 * shared_ancestry(tree)
    return np.exp(-theta * apart) / (2 * theta)


def random_tree(tips, rng):
    """A coalescent, as Newick text."""
    lineages, now = [(f"sp{i}", 0.0) for i in range(tips)], 0.0
    while len(lineages) > 1:
        now += rng.exponential(1 / len(lineages))
        pair = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        lineages.append(("(" + ",".join(f"{text}:{now - age:.6f}" for text, age in pair) + ")", now))
    return lineages[0][0] + ";"


def kelp_series(years=40, seed=1):
    rng = np.random.default_rng(seed)
    urchin, kelp = np.zeros((2, years + 1))
    for t in range(1, years + 1):
        urchin[t] = 0.6 * urchin[t - 1] + rng.normal()
        kelp[t] = 0.4 * kelp[t - 1] - 0.7 * urchin[t] + 0.5 * rng.normal()
    table = pd.DataFrame({"year": 1980 + np.arange(years), "urchin": 3 + urchin[1:], "kelp": 10 + kelp[1:]})
    table.loc[[5, 6, 20], "kelp"] = np.nan
    table.loc[[6, 30], "urchin"] = np.nan
    return table


KELP = {"responses": ["urchin", "kelp"], "family": "exact", "axes": {"year": "ordered"}, "arrows": ARROWS}


@cache
def kelp_fit():
    return fitted(kelp_series(), **KELP)


def written_rates(neighbours, areas, rate, preference):
    numbers = rate * neighbours * np.exp((preference[:, None] - preference) / 2)
    return (numbers - np.diag(numbers.sum(axis=0))) / areas[:, None]
