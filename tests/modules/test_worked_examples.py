"""The worked examples keep to the public interface, run from their configs, and find what was simulated."""

import ast
import functools
import importlib
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from scipy import special, stats
from scipy.sparse.csgraph import shortest_path

import spatiotorch as st
from modules.occupancy import Occupancy
from modules.stream_network import StreamNetwork
from modules.zero_inflated import ZeroInflatedPoisson
from tests.projects import command, summary_of

MODULES = Path(__file__).resolve().parents[2] / "modules"
EXAMPLES = sorted(path.stem for path in MODULES.glob("*.py"))
NAMESPACES = {"spatiotorch", *(f"spatiotorch.{name}" for name in st.__all__ if inspect.ismodule(getattr(st, name)))}


def private_names(source):
    """What the source takes from the library that no `__all__` lists, and any private attribute of another object."""
    nodes, bound, used = list(ast.walk(ast.parse(source))), {}, []
    for node in nodes:
        if isinstance(node, ast.Import):
            used += [alias.name for alias in node.names]
            bound |= {
                a.asname or a.name.split(".")[0]: a.name if a.asname else a.name.split(".")[0] for a in node.names
            }
        elif isinstance(node, ast.ImportFrom):
            imported = {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
            bound, used = bound | imported, [*used, *imported.values()]
    found = []
    for node in (node for node in nodes if isinstance(node, ast.Attribute)):
        first, _, rest = ast.unparse(node).partition(".")
        used += [f"{bound[first]}.{rest}"] if first in bound and rest.replace(".", "").isidentifier() else []
        if node.attr.startswith("_") and not node.attr.endswith("__") and ast.unparse(node.value) != "self":
            found.append(node.attr)
    for parts in (name.split(".") for name in used):
        for end in range(1, len(parts)):
            home = ".".join(parts[:end])
            if home in NAMESPACES and parts[end] not in importlib.import_module(home).__all__:
                found.append(f"{home}.{parts[end]}")
    return sorted(set(found))


@functools.cache
def fitted(name):
    return st.read_config(MODULES / f"{name}.yaml", allow_code=True).fit(progress=False)


def within(fit, name, truth):
    return abs(fit.parameters.loc[name, "estimate"] - truth) < 3 * fit.parameters.loc[name, "se"] < abs(truth) * 1.5


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_short_public_and_converges_from_its_config(name):
    source = (MODULES / f"{name}.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) < 100
    assert private_names(source) == []
    assert fitted(name).converged


def test_private_names_are_caught():
    source = "import spatiotorch as st\nfrom spatiotorch import nn\nfrom spatiotorch.linalg import Solver\n"
    assert private_names(source + "nn.terms.base.Term, st.fit(0)._hidden, nn.Term, self._own") == [
        "_hidden",
        "spatiotorch.linalg",
        "spatiotorch.nn.terms",
    ]


def test_the_command_line_runs_and_reloads_an_example(tmp_path):
    done = command("fit", MODULES / "stream_network.yaml", "--allow-code", "--out", tmp_path / "run", "--no-figures")
    assert done.code == 0
    assert summary_of(tmp_path / "run")["nll"] == pytest.approx(fitted("stream_network").nll)
    pd.testing.assert_frame_equal(
        st.load(tmp_path / "run", allow_code=True).predict(), fitted("stream_network").predict()
    )


def test_zero_inflation():
    y, eta = np.array([0.0, 0, 0, 1, 7]), np.array([-30.0, 0.5, 8, 0.2, 2])
    expected = np.log(0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(eta)))
    found = ZeroInflatedPoisson().log_prob(torch.tensor(y), torch.tensor(eta))
    np.testing.assert_allclose(found.detach(), expected, atol=1e-9)
    assert within(fitted("zero_inflated"), "excess_zeros", 0.3)


def test_the_correlation_of_reaches_decays_with_distance_by_water():
    reaches = pd.read_csv(MODULES / "data" / "reaches.csv").head(30)
    network, lower = StreamNetwork(reaches), reaches["downstream"].str[1:].iloc[1:].astype(int)
    water = sp.csr_matrix((reaches["length"].iloc[1:], (np.arange(1, 30), lower)), shape=(30, 30))
    network.range.start(6.0)
    expected = np.exp(-shortest_path(water, directed=False) / 6)
    np.testing.assert_allclose(np.linalg.inv(network.to_scipy().toarray()), expected, atol=1e-10)
    assert network.logdet().item() == pytest.approx(-np.linalg.slogdet(expected)[1])
    assert within(fitted("stream_network"), "range", 8)
    with pytest.raises(st.InputError, match="lead to a mouth"):
        StreamNetwork(reaches.assign(downstream=reaches["downstream"].fillna("r9")))
    with pytest.raises(st.InputError, match="r99 is not in the network"):
        network.project(pd.DataFrame({"reach": ["r99"]}))


def test_the_network_learns_the_habitat_and_leaves_the_field():
    fit = fitted("neural_network")
    habitat, field = (fit.predict(terms=[term])["link"] for term in ("habitat", "spatial"))
    assert np.corrcoef(habitat, fit.table["true_habitat"])[0, 1] > 0.95
    assert np.corrcoef(field, np.sin(fit.table["x"] / 1.3) * np.cos(fit.table["y"] / 1.6))[0, 1] > 0.9


@pytest.mark.parametrize(("species", "best", "sign"), [("cod", 80, 1), ("hake", 160, -1)])
def test_the_mixed_model_finds_each_part(species, best, sign):
    fit = fitted("mixed")
    rows = fit.table[fit.table["species"] == species].assign(year=2022)
    depth, trend = (fit.predict(rows, terms=[term])["link"] for term in ("depth", "trend"))
    assert rows["depth"][depth.idxmax()] == pytest.approx(best, abs=12)
    assert np.corrcoef(trend, sign * np.sin((rows["y"] - 5) / 2.5))[0, 1] > 0.8
    assert fit.parameters.loc[f"dynamics.interactions[{species}, {species}]", "estimate"] < 0


class TestOccupancy(st.testing.LikelihoodContract):
    outcomes, make = range(6), Occupancy

    def table(self):
        return pd.DataFrame({"visits": [5] * 40})


class TestZeroInflatedPoisson(st.testing.LikelihoodContract):
    make = ZeroInflatedPoisson


class TestStreamNetwork(st.testing.PrecisionContract):
    def make(self):
        return StreamNetwork(self.table())

    def table(self):
        return pd.read_csv(MODULES / "data" / "reaches.csv").head(30)


def test_occupancy_is_told_from_detection():
    fit = fitted("occupancy")
    assert within(fit, "occupancy.fixed.forest", 1)
    assert within(fit, "detection.fixed.wind", -0.7)
    predicted = fit.predict(se=True)
    expected = special.expit(predicted["link_occupancy"] + stats.norm.ppf(0.975) * predicted["link_occupancy_se"])
    np.testing.assert_allclose(predicted["upper"], expected)


def test_the_network_learns_the_preference():
    fit = fitted("learned_movement")
    assert within(fit, "field.diffusion_rate", 0.3)
    (movement,) = (module for module in fit.model.modules() if isinstance(module, st.graphical.Movement))
    truth = 2 * np.tanh((fit.table["depth"].head(49).to_numpy() - 100) / 30)
    assert np.abs(movement.preferences().detach().numpy() - truth + truth.mean()).mean() < 0.2
