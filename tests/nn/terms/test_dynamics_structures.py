"""Food webs, covariates, correlated productivity and movement, against dynamics that are written out step by step."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import torch

import spatiotorch as st
from spatiotorch import community, nn
from spatiotorch import graphical as g
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.naming import set_parameters
from tests.domains.lattice import lattice
from tests.path_models import written_rates
from tests.surveys import quiet_fit
from tests.user_modules import Web

MESH = lattice(3, 3)
SITES = pd.DataFrame(MESH.vertices, columns=["x", "y"]).assign(depth=np.random.default_rng(0).normal(size=9))
CLIMATE = pd.DataFrame({"year": range(70), "warmth": np.random.default_rng(1).normal(size=70)})
SPECIES = ["kelp", "urchin"]
TRUTH = {
    "interactions": [[-0.5, -0.3], [0, -0.4]],
    "process_covariance": [[0.09, 0], [0, 0.04]],
    "productivity_mean": [1.0, 0.4],
    "productivity_sd": [0.3, 0.2],
    "initial_offset": [0.4, 0.6],
    "range": 1.5,
}
GROWTH, CHANGE = np.array([0.3, -0.2]), np.array([[0.1, -0.15], [0, 0]])


def written(years, growth=None, by=None, correlation=0.0, rate=0.0):
    """The mean of the productivity and the log densities, and a square root of their covariance."""
    space = np.linalg.inv(nn.Matern(MESH, range=1.5).to_scipy().toarray())
    productivity = np.outer(*[TRUTH["productivity_sd"]] * 2) * np.array([[1, correlation], [correlation, 1]])
    blocks = [np.kron(among, space) for among in [productivity, *[TRUTH["process_covariance"]] * years]]
    shocks = np.linalg.cholesky(scipy.linalg.block_diag(*blocks)).reshape(years + 1, 18, -1)
    elements = MESH.elements()
    rates = written_rates(np.maximum(-elements.stiffness.toarray(), 0), elements.mass, rate, SITES["depth"].to_numpy())
    move = np.kron(np.eye(2), np.linalg.inv(np.eye(9) - rates))
    means, roots = [np.repeat(TRUTH["productivity_mean"], 9)], [shocks[0]]
    for year in range(years):
        values = {"warmth": np.full(9, CLIMATE["warmth"][year]), "depth": SITES["depth"].to_numpy(), None: np.zeros(9)}
        carried = np.kron(np.eye(2) + TRUTH["interactions"], np.eye(9)) + np.kron(CHANGE, np.diag(values[by]))
        before = carried @ means[-1] if year else np.repeat(TRUTH["initial_offset"], 9)
        means.append(means[0] + np.kron(GROWTH, values[growth]) + before)
        roots.append(move @ (roots[0] + shocks[year + 1] + (carried @ roots[-1] if year else 0)))
    return np.concatenate(means), np.concatenate(roots)


def simulated(years, seed=0, **structure):
    (mean, root), rng = written(years, **structure), np.random.default_rng(seed)
    rows = CLIMATE.head(years).merge(pd.DataFrame({"species": SPECIES}), how="cross").merge(SITES, how="cross")
    return rows.assign(z=rng.normal((mean + root @ rng.normal(size=len(mean)))[18:], 0.1))


def model(**settings):
    dynamics = nn.Dynamics(nn.Matern(MESH), "year", "species", **{"process_covariance": "diagonal"} | settings)
    return nn.LatentModel("z", nn.Gaussian(), {"dynamics": dynamics})


def structured(growth=None, by=None, correlation=0.0, rate=0.0):
    """The model of such a structure, and the true values of what it adds."""
    settings, values = {"links": ["urchin -> kelp"], "growth": growth, "interactions_by": by}, {}
    values |= {"growth": GROWTH[:, None].tolist()} if growth else {}
    values |= {"interaction_change": [[0.1, -0.15, 0]]} if by else {}
    if correlation:
        settings["productivity_covariance"], values["productivity_partial_correlation"] = "full", [correlation]
    if rate:
        settings["movement"] = g.Movement("space", "depth")
        values |= {"diffusion_rate": rate, "preference": [1.0]}
    return model(**settings), values


STRUCTURES = [
    {},
    {"growth": "warmth"},
    {"growth": "depth", "by": "warmth"},
    {"by": "depth"},
    {"correlation": 0.7},
    {"rate": 0.3},
    {"growth": "warmth", "by": "depth", "correlation": -0.4, "rate": 0.2},
]


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
def test_the_prior_is_that_of_the_written_dynamics_also_at_later_times(structure):
    (built, values), table = structured(**structure), simulated(6)
    set_parameters(built.setup(table.query("year < 4")), fixed=TRUTH | values)
    for years, term in ((4, built["dynamics"]), (6, built.extended(table)["dynamics"])):
        mean, root = written(years, **structure)
        np.testing.assert_allclose(term.latent_mean().detach(), mean, atol=1e-9)
        np.testing.assert_allclose(root.T @ term.precision.to_scipy() @ root, np.eye(len(mean)), atol=1e-7)
        assert term.precision.logdet().item() == pytest.approx(-2 * np.linalg.slogdet(root)[1])
        drawn = term.precision.colour(torch.eye(len(mean), dtype=torch.float64)).numpy()
        np.testing.assert_allclose(drawn @ drawn.T, root @ root.T, atol=1e-8)


class TestEverythingAtOnce(st.testing.TermContract):
    def make(self):
        return structured(**STRUCTURES[-1])[0]["dynamics"]

    def table(self):
        return simulated(3)


def test_each_structure_is_the_plain_one_in_its_special_case():
    table = simulated(5)

    def nll(built, **more):
        set_parameters(built.setup(table), fixed=TRUTH | {"dispersion": 0.1} | more)
        return st.Laplace(built, table)().item()

    plain = nll(model())
    still = {name: g.Movement() for name in SPECIES[:1]}
    assert nll(model(movement=still), diffusion_rate=1e-12) == pytest.approx(plain)
    for settings in (
        {"links": ["urchin <-> kelp"]},
        {"growth": "warmth", "interactions_by": "depth"},
        {"productivity_covariance": "full"},
        {"form": community.interaction_matrix(SPECIES, form="complex")},
    ):
        assert nll(model(**settings)) == pytest.approx(plain)


@pytest.mark.parametrize("structure", [{"growth": "warmth", "by": "warmth"}, {"rate": 0.3}], ids=str)
def test_the_truth_is_recovered_and_the_fit_loads_without_code(structure, tmp_path):
    built, values = structured(**structure)
    fit = quiet_fit(built, simulated(40, **structure), fixed={"dispersion": 0.1})
    for name, truth in (values | {"link": -0.3, "regulation": [-0.5, -0.4]}).items():
        found = fit.parameters.filter(regex=rf"\.{name}(\[|$)", axis=0)
        assert (np.abs(found["estimate"] - np.ravel(truth)) < 3 * found["se"]).all(), found
        assert found["se"].max() < 0.2
    fit.save(tmp_path / "run")
    pd.testing.assert_frame_equal(st.load(tmp_path / "run").predict(), fit.predict())


def test_correlated_productivity_is_recovered():
    rng, sites = np.random.default_rng(0), 150
    productivity = 1 + 0.5 * rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], sites)
    state, rows = 0, []
    for year in range(6):
        state = productivity + 0.5 * state + rng.normal(0, 0.2, (sites, 2))
        rows.append(pd.DataFrame(rng.normal(state, 0.1), columns=SPECIES).assign(year=year, site=range(sites)))
    settings = {"form": "diagonal", "process_covariance": "scalar", "productivity_covariance": "full"}
    terms = {"dynamics": nn.Dynamics(nn.IID("site"), "year", "species", **settings)}
    fit = quiet_fit(
        nn.LatentModel("value", nn.Gaussian(), terms), pd.concat(rows).melt(["year", "site"], var_name="species")
    )
    estimate, se = fit.parameters.loc["dynamics.productivity_correlation[kelp, urchin]", ["estimate", "se"]]
    assert abs(estimate - 0.7) < 3 * se < 0.2


@pytest.fixture(scope="module")
def warming():
    keys = {"response": "z", "species": "species", "time": "year", "family": "gaussian", "mesh": MESH}
    keys |= {"interactions": {"links": ["urchin -> kelp"], "by": "warmth"}, "growth": "warmth"}
    fixed = TRUTH | structured("warmth", "warmth")[1]
    table = simulated(8, growth="warmth", by="warmth")
    return community.fit(table, process_covariance="diagonal", fixed=fixed, progress=False, **keys)


def test_a_forecast_follows_its_own_scenario(warming, tmp_path):
    latent = warming.latent("dynamics", se=False)["estimate"].to_numpy().reshape(9, 2, 9).sum(axis=2)
    warming.save(tmp_path / "run")
    for fit, warmth in ((warming, [1.0, 2.0]), (warming, [-1.0, 0.5]), (st.load(tmp_path / "run"), [0.0, 0.0])):
        state, expected = latent[-1], []
        for value in warmth:
            state = latent[0] + 9 * GROWTH * value + (np.eye(2) + TRUTH["interactions"] + CHANGE * value) @ state
            expected.append(state)
        scenario = pd.DataFrame({"year": [9, 8], "warmth": warmth[::-1]})
        found = community.forecast(fit, SITES, 2, area=1, covariates=scenario)
        np.testing.assert_allclose(found["estimate"], np.transpose(expected).ravel(), rtol=1e-6)
    with pytest.raises(st.InputError, match=r"need 'warmth' at every 'year', but have none for 8"):
        community.forecast(warming, SITES, 2, area=1)


def test_a_gap_in_the_samples_needs_a_table_of_covariates():
    table = simulated(5).query("year != 2")
    with pytest.raises(st.InputError, match="have none for 2"):
        model(growth="warmth").setup(table)
    assert model(growth="warmth", covariates=CLIMATE).setup(table).extended(table.assign(year=60)).is_set_up


def test_a_module_gives_the_fit_of_the_same_food_web():
    table = simulated(25).replace({"kelp": "z kelp"})
    web, own = (quiet_fit(model(**settings), table) for settings in ({"links": "urchin -> z kelp"}, {"form": Web()}))
    assert own.nll == pytest.approx(web.nll, abs=1e-4)
    for analysis in (community.interactions, lambda fit: community.stability(fit).table):
        np.testing.assert_allclose(*(analysis(fit)[["estimate", "se"]] for fit in (own, web)), rtol=5e-3, atol=1e-4)
    assert community.interactions(web)["note"].tolist() == ["", "not estimated", "", ""]


@pytest.mark.parametrize("settings", [{}, {"form": "complex"}, {"links": ["urchin -> kelp"]}], ids=str)
def test_entries_take_priors_which_are_saved(settings, tmp_path):
    priors = {"interactions[kelp, urchin]": nn.priors.Normal(-0.25, 0.002), "interactions": nn.priors.Normal(0, 2)}
    fit = quiet_fit(model(**settings), simulated(20), priors=priors, fixed={"dispersion": 0.1})
    entries = community.interactions(fit)
    assert entries[["estimate", "se"]].iloc[1].tolist() == pytest.approx([-0.25, 0.002], rel=0.03)
    others = entries["estimate"].drop([1, 2] if "links" in settings else [1])
    expected = scipy.stats.norm.logpdf(others, 0, 2).sum() + scipy.stats.norm.logpdf(
        entries["estimate"][1], -0.25, 0.002
    )
    assert fit.nll - fit.objective == pytest.approx(expected)
    fit.save(tmp_path / "run")
    assert st.load(tmp_path / "run").model.total_log_prior().item() == pytest.approx(expected)


def test_an_entry_of_a_food_web_can_be_fixed():
    built = model(links=["urchin -> kelp"]).setup(simulated(4))
    free = len(ParameterVector(built))
    set_parameters(built, fixed={"interactions[kelp, urchin]": -0.7})
    assert (built["dynamics"].interactions()[0, 1].item(), len(ParameterVector(built))) == (-0.7, free - 1)
    with pytest.raises(st.InputError, match="zero in this form"):
        set_parameters(built, priors={"interactions[urchin, kelp]": nn.priors.Normal(0, 1)})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"links": ["otter -> kelp"]}, "no variable 'otter'"),
        ({"links": ["urchin -> kelp"], "rank": 1}, "no `rank`"),
        ({"form": torch.nn.Parameter(torch.eye(2))}, "form of the interactions"),
        ({"form": nn.Parameter([1.0, 2.0])}, "square tensor"),
        ({"interactions_by": "I(depth * warmth)"}, "both time and space"),
        ({"movement": {"otter": g.Movement()}}, "names 'otter'"),
        ({"movement": True}, "takes a graphical.Movement"),
        ({"covariates": CLIMATE}, "are for `growth`"),
    ],
)
def test_a_wrong_setting_is_explained(settings, message):
    with pytest.raises(st.InputError, match=message):
        model(**settings).setup(simulated(4))
