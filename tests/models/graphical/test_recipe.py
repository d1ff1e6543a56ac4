import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import spatiotorch as st
from spatiotorch import graphical as g
from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.errors import InputError, NumericalError, SpatiotorchWarning
from spatiotorch.models.graphical.plots import plot_surface
from spatiotorch.models.graphical.recipe_axes import dropped_species
from spatiotorch.nn.naming import set_parameters
from tests.path_models import (
    KELP,
    TREE,
    build,
    fitted,
    kelp_fit,
    kelp_series,
    random_tree,
    shared_ancestry,
    stationary_covariance,
)
from tests.shared import REFERENCE, needs_shared, reference
from tests.stand_in import StandIn

REX_SOLE = ["null", "age", "year", "cohort", "age_year", "age_cohort", "year_cohort", "age_year_cohort"]


def nll_at(model, table, values):
    set_parameters(model.setup(table), fixed=values)
    with torch.no_grad():
        return st.Laplace(model, table)().item()


def probed(case, values):
    config = st.read_config(REFERENCE / f"{case}.yaml")
    table = config.recipe.prepare(config.table)
    return nll_at(config.build(table), table, values)


@needs_shared
@pytest.mark.parametrize("case", [f"rex_sole_{paths}" for paths in REX_SOLE])
def test_rex_sole_probes(case):
    probe = reference(case)["probe"]
    names = {"intercept": "coefficients", "sigma": "sd", "phi": "dispersion", "power": "power"}
    values = {names.get(name, f"path[{name[4:]}]"): value for name, value in probe["parameters"].items()}
    assert probed(case, values) == pytest.approx(probe["nll"], abs=1e-7)


@needs_shared
def test_mammal_probe_and_imputed_traits():
    case = reference("mammals")

    def named(values):
        slopes = [values["slope_metabolism"], values["slope_range"]]
        return {"coefficients": values["mean"], "sd": values["sigma"], "theta": values["theta"], "path": slopes}

    assert probed("mammals", named(case["probe"]["parameters"])) == pytest.approx(case["probe"]["nll"], abs=1e-6)
    config = st.read_config(REFERENCE / "mammals.yaml")
    fit = config.fit(fixed=named(case["optimum"]["estimates"]), progress=False)
    expected = pd.DataFrame(case["optimum"]["conditional_means"]).melt("species")
    np.testing.assert_allclose(fit.predict(expected)["estimate"], expected["value"], atol=1e-7)


@needs_shared
@pytest.mark.parametrize("case", ["rex_sole_year", "rex_sole_year_cohort"])
def test_default_starts_pass_the_trap_at_a_standard_deviation_of_zero(case):
    fit, optimum = st.read_config(REFERENCE / f"{case}.yaml").fit(progress=False), reference(case)["optimum"]
    assert fit.nll == pytest.approx(optimum["nll"], abs=1e-6)
    if "fitted_mean_at_mode" in optimum:
        expected = pd.DataFrame(optimum["fitted_mean_at_mode"])
        np.testing.assert_allclose(fit.predict(expected)["estimate"], expected["mean"], rtol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_without_lags_or_a_tree_it_is_ordinary_regression(unit):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": rng.normal(3, 2, 50)})
    table["z"] = 0.5 * table.x + rng.normal(size=50)
    table["y"] = unit * (1 + 0.7 * table.x - 2 * table.z + rng.normal(0, 0.3, 50))
    fit = fitted(table, responses=["x", "z", "y"], family="exact", arrows="x -> y, bx\nz -> y, bz\nx <-> z")
    design = np.column_stack([np.ones(50), table.x, table.z])
    slopes, squares = np.linalg.lstsq(design, table.y)[:2]
    se = np.sqrt(squares / 50 * np.linalg.inv(design.T @ design).diagonal())
    ours = fit.parameters.loc[["field.path[bx]", "field.path[bz]"]]
    np.testing.assert_allclose(ours["estimate"], slopes[1:], rtol=1e-5)
    np.testing.assert_allclose(ours["se"], se[1:], rtol=1e-3)
    assert fit.parameters.estimate["field.sd[y]"] == pytest.approx(np.sqrt(squares[0] / 50), rel=1e-5)
    assert fit.parameters.estimate["field.correlation[x, z]"] == pytest.approx(table.x.corr(table.z), rel=1e-5)
    assert fit.nll == pytest.approx(25 * (3 + np.linalg.slogdet(2 * np.pi * table.cov(ddof=0))[1]), abs=1e-7)


def test_exact_values_are_conditioned_on_as_in_a_dense_gaussian():
    values = {"coefficients": [3.2, 9.5], "sd": [0.9, 0.6], "path": [0.3, -0.8, 0.5]}
    fit = fitted(kelp_series(), options={"fixed": values}, **KELP)
    years = np.arange(1980, 2023)
    lag, same = np.eye(43, k=-1), np.eye(43)
    root = np.linalg.inv(np.eye(86) - np.block([[0.5 * lag, 0 * lag], [-0.8 * same, 0.3 * lag]])) * np.repeat(
        [0.9, 0.6], 43
    )
    covariance, mean = root @ root.T, np.repeat([3.2, 9.5], 43)
    everything = kelp_series().set_index("year").reindex(years).reset_index().melt("year")
    seen, y = everything["value"].notna().to_numpy(), everything["value"].dropna().to_numpy()
    assert fit.nll == pytest.approx(-stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(y))
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    order = np.random.default_rng(0).permutation(86)
    predicted = fit.predict(everything.iloc[order], se=True).sort_index()
    np.testing.assert_allclose(predicted["estimate"], mean + gain @ (y - mean[seen]), atol=1e-9)
    np.testing.assert_allclose(predicted["se"] ** 2, (covariance - gain @ covariance[seen]).diagonal(), atol=1e-9)


def test_imputed_values_are_uncertain_and_observed_ones_are_not():
    imputed = g.impute(kelp_fit())
    missing = imputed[~imputed["observed"]]
    assert missing["year"].tolist() == [1986, 2010, 1985, 1986, 2000]
    assert missing["se"].min() > 0.3
    assert imputed["se"][imputed["observed"]].max() < 1e-7
    np.testing.assert_allclose(imputed["estimate"][imputed["observed"]], kelp_fit().table["response"])


def test_a_long_table_and_paths_give_what_a_wide_table_and_arrows_do():
    long = kelp_series().melt("year", var_name="taxon").dropna().sample(frac=1, random_state=0)
    paths = {
        "growth": {"variable": "kelp -> kelp", "year": "lag"},
        "grazing": {"taxon": "kelp <- urchin", "year": "identity"},
        "survival": {"variable": "urchin -> urchin", "year": {"lag": 1}},
    }
    fit = fitted(long, response="value", variable="taxon", family="exact", axes={"year": "ordered"}, paths=paths)
    assert fit.nll == pytest.approx(kelp_fit().nll, abs=1e-7)


def test_feedback_with_instruments_reaches_the_dense_optimum():
    rng = np.random.default_rng(4)
    paths = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0.9], [0, 1, 0.8, 0]])
    values = np.linalg.solve(np.eye(4) - paths, rng.normal(size=(4, 200))).T
    table = pd.DataFrame(values, columns=list("uvxy"))
    fit = fitted(table, responses=list("uvxy"), family="exact", arrows="u -> x\ny -> x\nv -> y\nx -> y")

    def profile(free):
        system = np.eye(4)
        system[np.nonzero(paths)] = -free
        variances = (values @ system.T).var(axis=0)
        return 100 * (4 + np.log(2 * np.pi * variances).sum()) - 200 * np.linalg.slogdet(system)[1]

    best = optimize.minimize(profile, paths[np.nonzero(paths)])
    assert fit.nll == pytest.approx(best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.parameters.estimate.filter(like="path["), best.x, atol=1e-4)


def test_a_variable_that_is_wholly_driven_by_another_has_its_sd_on_the_boundary():
    table = kelp_series().fillna(3)
    table["kelp"] = 10 - 2 * table["urchin"] + np.random.default_rng(0).normal(0, 0.1, 40)
    settings = KELP | {"family": "gaussian", "arrows": "urchin -> urchin, 1\nurchin -> kelp"}
    fit = fitted(table, options={"fixed": {"urchin.dispersion": 0.2, "kelp.dispersion": 0.2}}, **settings)
    assert fit.converged
    assert fit.parameters["note"]["field.sd[kelp]"] == "boundary"


def test_a_model_fixed_at_a_singular_point_is_explained():
    settings = KELP | {"arrows": "kelp -> urchin, 0, a\nurchin -> kelp, 0, b"}
    with pytest.raises((InputError, NumericalError), match=r"I - P is singular at a = 2, b = 0.5"):
        fitted(kelp_series(), options={"fixed": {"path": [2, 0.5]}}, **settings)


def traits(tips=40):
    rng = np.random.default_rng(3)
    text = random_tree(tips, rng)
    tree = g.Tree.parse(text)
    shared = shared_ancestry(tree)[np.ix_(*[tree.find(tree.tips)] * 2)]
    size, own = rng.multivariate_normal(np.zeros(tips), shared, 2)
    return pd.DataFrame({"species": tree.tips, "size": size, "rate": 2 + 0.7 * size + 0.3 * own}), text, shared


def test_brownian_motion_gives_generalised_least_squares():
    table, text, shared = traits()
    axes = {"species": {"tree": "tree", "process": "brownian"}}
    fit = fitted(table, Files(texts={"tree": text}), formula="rate ~ size", family="exact", axes=axes)
    lower = np.linalg.cholesky(shared)
    design, y = (
        np.linalg.solve(lower, np.column_stack([np.ones(40), table["size"]])),
        np.linalg.solve(lower, table["rate"]),
    )
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    np.testing.assert_allclose(fit.parameters["estimate"], [*slopes, np.sqrt(squares[0] / 40)], rtol=1e-5)


def test_a_tree_with_measurement_error_has_the_dense_likelihood():
    tree = g.Tree.parse(TREE)
    table = pd.DataFrame({"species": list("AABCDEFGH"), "y": np.random.default_rng(0).normal(size=9)})
    model, table = build(
        table, Files(texts={"t": TREE}), response="y", family="gaussian", axes={"species": {"tree": "t"}}
    )
    nodes = tree.find(table["species"])
    covariance = 0.8**2 * stationary_covariance(tree, 0.4)[np.ix_(nodes, nodes)] + 0.5**2 * np.eye(9)
    nll = nll_at(model, table, {"coefficients": [0.2], "sd": 0.8, "theta": 0.4, "dispersion": 0.5})
    assert nll == pytest.approx(-stats.multivariate_normal(np.full(9, 0.2), covariance).logpdf(table["y"]))


def test_species_outside_the_tree_are_dropped_only_on_request_and_the_run_reloads(tmp_path):
    table, text, _ = traits(15)
    table.loc[3, "species"] = "Raphus cucullatus"
    table.to_csv(tmp_path / "traits.csv", index=False)
    (tmp_path / "tree.tre").write_text(text)

    def config(**axis):
        axes = {"species": {"tree": "tree.tre", "process": "brownian", **axis}}
        model = {
            "type": "graphical",
            "responses": ["size", "rate"],
            "family": "exact",
            "axes": axes,
            "arrows": ["size -> rate"],
        }
        return Config({"data": {"path": "traits.csv"}, "model": model}, Files(tmp_path))

    with pytest.raises(InputError, match=r"no tip of tree.tre: Raphus cucullatus.*unmatched: drop"):
        config().fit(progress=False)
    with pytest.warns(SpatiotorchWarning, match="1 species match no tip"):
        dropping = config(unmatched="drop")
    fit = dropping.fit(progress=False)
    assert len(fit.table) == 28
    assert dropped_species("species", dropping.files).to_dict("list") == {"species": ["Raphus cucullatus"], "rows": [1]}
    fit.save(tmp_path / "run")
    (tmp_path / "tree.tre").unlink()
    pd.testing.assert_frame_equal(g.impute(st.load(tmp_path / "run")), g.impute(fit), atol=1e-7)


def test_an_unobserved_variable_is_a_common_factor():
    arrows = "trend -> trend, 1, NA, 1\ntrend <-> trend, 0, NA, 1\ntrend -> kelp, 0, a\ntrend -> urchin, 0, b"
    model, table = build(kelp_series().fillna(5), **KELP | {"arrows": arrows, "unobserved": ["trend"]})
    nll = nll_at(model, table, {"coefficients": [3, 10], "sd": [1.5, 2, 1], "path": [1, 0.3, -0.2]})
    walk = 1 + np.minimum.outer(range(40), range(40))
    covariance = np.kron(np.outer([-0.2, 0.3], [-0.2, 0.3]), walk) + np.diag(np.repeat([1.5**2, 4], 40))
    assert nll == pytest.approx(
        -stats.multivariate_normal(np.repeat([3, 10], 40), covariance).logpdf(table["response"])
    )


def test_a_graph_shared_paths_and_a_family_for_each_variable():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.tile(list("abc"), 4), "year": np.repeat([2, 4, 6, 8], 3)})
    table = table.assign(y=rng.normal(size=12), z=rng.normal(size=12))
    model, table = build(
        table,
        Files(tables={"edges": pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]})}),
        responses=["y", "z"],
        family={"y": "gaussian", "z": "gaussian"},
        axes={"year": {"step": 2}, "site": {"graph": "edges"}},
        paths={"rho": [{"year": "lag"}, {"year": "lag 2"}], "near": {"site": "neighbours", "fixed": 0.4}},
        covariance="scalar",
    )
    values = {"coefficients": [0, 0], "sd": 0.7, "path[rho]": 0.3, "y.dispersion": 0.5, "z.dispersion": 1.0}
    mean = np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    root = 0.7 * np.linalg.inv(
        np.eye(12) - 0.3 * np.kron(np.eye(4, k=-1) + np.eye(4, k=-2), np.eye(3)) - 0.4 * np.kron(np.eye(4), mean)
    )
    covariance = np.kron(np.eye(2), root @ root.T) + np.diag(np.repeat([0.25, 1], 12))
    assert nll_at(model, table, values) == pytest.approx(
        -stats.multivariate_normal(cov=covariance).logpdf(table["response"])
    )


def test_a_product_of_parameters_makes_two_lags_separable():
    table = pd.DataFrame({"age": [1, 3], "year": [1, 4], "y": [0.5, 2]})
    both = {"age": "lag", "year": "lag", "parameter": ["a", "b"], "scale": -1}
    paths = {"a": {"age": "lag", "start": 0.3}, "b": {"year": "lag", "start": 0.6}, "both": both}
    model, table = build(table, response="y", family="exact", axes={"age": "ordered", "year": "ordered"}, paths=paths)
    spread = model.setup(table)["field"].precision.propagate(torch.eye(12, dtype=torch.float64)[0])
    np.testing.assert_allclose(spread, np.kron(0.3 ** np.arange(3), 0.6 ** np.arange(4)))


def test_each_part_of_a_delta_family_has_its_own_paths_over_a_mesh():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(60), "y": rng.random(60), "year": rng.integers(1, 4, 60)})
    table["catch"] = rng.gamma(2, size=60) * (rng.random(60) < 0.6)
    axes = {"sea": {"mesh": {"cutoff": 0.3}}, "year": "ordered"}
    model, table = build(table, response="catch", family="delta_gamma", axes=axes, paths={"rho": {"year": "lag"}})
    assert st.Laplace(model, table)().isfinite()
    first, second = (slot.term.precision for slot in model.slots if slot.key == "field")
    assert first.path is not second.path
    assert (list(first.axes), first.size) == (["year", "space"], 3 * first.mesh.n_vertices)


def test_a_model_survives_copying_and_pickling():
    fit = kelp_fit()
    for model in (copy.deepcopy(fit.model), pickle.loads(pickle.dumps(fit.model))):
        assert st.Laplace(model, fit.table)().item() == pytest.approx(fit.nll, abs=1e-9)


def test_it_fits_and_predicts_on_another_device():
    table, text, _ = traits(12)
    arrows = "size -> rate, 0, slope\nrate -> size, 0, NA, 0.1"
    settings = {"responses": ["size", "rate"], "family": "exact", "axes": {"species": {"tree": "t"}}, "arrows": arrows}
    options = {"fixed": {"theta": 0.5, "sd": [1, 0.3]}}
    expected = fitted(table, Files(texts={"t": text}), options, **settings)
    with StandIn() as stand_in:
        fit = fitted(table, Files(texts={"t": text}), options | {"device": stand_in.device}, **settings)
        imputed, effects = g.impute(fit), g.path_effects(fit)
    pd.testing.assert_frame_equal(imputed, g.impute(expected), atol=1e-5)
    pd.testing.assert_frame_equal(effects, g.path_effects(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paths": {"p": {"yaer": "lag"}}}, "path 'p': 'yaer' is none of the axes"),
        ({"paths": {"p": {"year": "diffusion"}}}, "takes lag, lag 2, identity"),
        ({"paths": {"p": {}}}, "cannot affect itself"),
        ({"paths": {"p": {"year": "lag"}, "q": {"year": 1}}}, "same values already"),
        ({"paths": {"p": {"year": "lag", "fixed": True}}}, "must be a number"),
        ({"paths": {"p": {"variable": "kelp -> otter"}}}, "no variable 'otter'"),
        ({"axes": {"year": "sorted"}}, "ordered or unordered"),
        ({"axes": {"year": {"process": "brownian"}}}, "kind tree"),
        ({"family": {"kelp": "exact", "urchin": "gaussian"}}, "all variables or for none"),
        ({"family": {"kelp": "gaussian"}}, "one for each"),
        ({"response": "kelp"}, "name the response once"),
        ({"arrows": "kelp <-> kelp, 0, urchin"}, "Rename it"),
        ({"paths": {"p": {"year": "lag", "parameter": ["a", "b"], "start": 1}}}, "takes no `start`"),
        ({"time": "month"}, "one of the ordered axes"),
        ({"unobserved": ["kelp"]}, "has values of it"),
        ({"arrows": "kelp <-> urchin", "covariance": "full"}, "not both"),
    ],
)
def test_a_faulty_config_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        build(kelp_series(), **KELP | change)


def test_a_mean_shared_by_all_variables_draws_a_warning():
    with pytest.warns(SpatiotorchWarning, match="all variables the same coefficients"):
        build(kelp_series(), **KELP, formula="~ year")


def test_an_exact_value_cannot_be_observed_twice():
    with pytest.raises(InputError, match="more than once"):
        fitted(pd.concat([kelp_series(), kelp_series()[:1]]), **KELP)


def test_a_step_does_not_leap_the_singular_point_of_a_spatial_autoregression():
    table = pd.DataFrame([(x, y) for x in range(10) for y in range(10)], columns=["x", "y"])
    table["v"] = table["x"] + np.random.default_rng(1).normal(0, 0.2, 100)
    axes, paths = {"cell": {"grid": ["x", "y"]}}, {"rho": {"cell": "neighbours"}}
    fit = fitted(table, response="v", family="exact", axes=axes, paths=paths)

    def profile(rho):
        system = np.eye(100) - rho * g.Graph.grid(table).averaging().toarray()
        return 50 * (1 + np.log(2 * np.pi * (system @ table["v"].to_numpy()).var())) - np.linalg.slogdet(system)[1]

    best = optimize.minimize_scalar(profile, bounds=(0, 1), method="bounded", options={"xatol": 1e-8})
    assert fit.converged
    assert (fit.parameters.estimate["field.path[rho]"], fit.nll) == pytest.approx((best.x, best.fun), abs=1e-5)


@pytest.mark.parametrize("family", ["exact", "gaussian"])
def test_the_sign_of_a_lag_is_found_when_most_samples_are_two_steps_apart(family):
    rng, values = np.random.default_rng(1), np.zeros(80)
    for t in range(1, 80):
        values[t] = -0.8 * values[t - 1] + rng.normal()
    table = pd.DataFrame({"year": range(80), "v": values}).query("year % 2 == 0 or year > 70")
    options = {} if family == "exact" else {"fixed": {"dispersion": 0.1}}
    ours, positive, negative = (
        fitted(table, None, options, response="v", family=family, axes={"year": "ordered"}, paths={"rho": path})
        for path in ({"year": "lag"}, {"year": "lag", "start": 0.5}, {"year": "lag", "start": -0.5})
    )
    assert positive.nll > negative.nll + 5
    assert ours.nll == pytest.approx(negative.nll, abs=1e-6)


def test_an_age_that_was_never_sampled_has_no_imputed_mean():
    table = pd.DataFrame([(age, year) for age in (1, 2, 4) for year in (1, 2, 4)], columns=["age", "year"])
    table["v"] = np.random.default_rng(0).normal(size=9)
    axes, paths = {"age": "ordered", "year": "ordered"}, {"cohort": {"age": "lag", "year": "lag", "fixed": 0.5}}
    imputed = g.impute(fitted(table, formula="v ~ 0 + C(age)", family="exact", axes=axes, paths=paths))
    assert imputed["estimate"].isna().tolist() == (imputed["age"] == 3).tolist()
    np.testing.assert_allclose(imputed.query("observed")["estimate"], table["v"])
    assert plot_surface(imputed, "year", "age").axes[0].collections[0].get_array().count() == 12


def test_tips_that_share_a_node_are_each_imputed():
    files = Files(texts={"t": "(((A:0,B:0):1,C:1)E:1,D:2);"})
    table, axes = pd.DataFrame({"species": list("BCD"), "v": [1, 2.5, 0]}), {"tree": "t", "process": "brownian"}
    imputed = g.impute(fitted(table, files, response="v", family="exact", axes={"species": axes}))
    assert imputed["species"].tolist() == list("EABCD")
    np.testing.assert_allclose(imputed["estimate"][1:], [1, 1, 2.5, 0], atol=1e-12)
