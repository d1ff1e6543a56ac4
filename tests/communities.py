"""Small simulated communities and their models."""

import functools

import numpy as np

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.community.simulate import simulate_community

RANK_ONE = np.outer([1.0, 0.8, -0.3], [-0.4, -0.3, -0.05])
OSCILLATING = np.array([[-0.4, -0.45], [0.45, -0.4]])


def community(interactions=RANK_ONE, **settings):
    """Every species starts at a log density of 3, and stays about there."""
    productivity = -np.sum(interactions, axis=1) * 3
    defaults = {"sites": 8, "years": 14, "samples": 1, "productivity_sd": 0.1, "range": 0.5, "seed": 1}
    means = {"productivity_mean": productivity, "initial_offset": 3 - productivity}
    return simulate_community(interactions, **means | defaults | settings)


def community_model(data, likelihood=None, terms=(), **settings):
    dynamics = nn.Dynamics(nn.Matern(data.mesh), "year", "species", **settings)
    terms = {**dict(terms), "dynamics": dynamics}
    return nn.LatentModel("count", likelihood or nn.Poisson(), terms)


@functools.cache
def rank_one_fit():
    data = community()
    return st.fit(community_model(data, rank=1), data.counts, progress=False)


@functools.cache
def oscillating_fit():
    data = community(OSCILLATING)
    return st.fit(community_model(data, form="complex"), data.counts, progress=False)
