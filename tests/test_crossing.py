"""Every public analysis of every kind of model gives a result that is checked, or a refusal that is listed here."""

import functools
import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import spatiotorch as st
from modules.mixed import build
from spatiotorch import graphical as g
from spatiotorch import nn
from tests.domains.lattice import lattice
from tests.surveys import quiet_fit
from tests.test_api import exported
from tests.user_modules import Membrane, Pair, Trend, Years

pytestmark = pytest.mark.filterwarnings("ignore::spatiotorch.errors.SpatiotorchWarning")
MESH = lattice(3, 3, 2.0)
GRID = pd.DataFrame({"x": [1.0, 3, 1, 3, 2], "y": [1.0, 1, 3, 3, 2], "depth": [0.1, -0.3, 0.5, 0, 0.2], "area": 2.0})


def samples():
    rng, state, years = np.random.default_rng(0), np.zeros((9, 2)), []
    for year in range(2000, 2008):
        state = state @ [[0.5, -0.3], [0, 0.5]] + rng.normal(0, 0.4, (9, 2)) + rng.normal(0, 0.3, 2)
        rows = pd.DataFrame({"year": year, "x": rng.uniform(0, 4, 14), "y": rng.uniform(0, 4, 14)})
        rows["depth"] = rng.normal(size=14)
        shared = 2.5 + np.sin(rows["depth"]) / 2 + np.cos(rows["x"]) / 2 + (year - 2003) * (rows["y"] - 2) / 12
        years.append(
            rows.assign(
                **dict(zip("ab", rng.poisson(np.exp(shared.to_numpy() + (MESH.project(rows) @ state).T)), strict=True))
            )
        )
    return pd.concat(years, ignore_index=True)


def long(name):
    return samples().melt(["year", "x", "y", "depth"], var_name=name, value_name="count")


def of_users_modules():
    space = Membrane(MESH)
    terms = {"fixed": nn.Fixed("0 + variable + variable:depth"), "spatial": nn.Field(space), "trend": Trend(space)}
    terms |= {"walk": nn.Field(Years()), "pair": Pair()}
    return quiet_fit(nn.LatentModel("count", nn.Poisson(), terms, time="year", species="variable"), long("variable"))


COMMON = {"family": "poisson", "progress": False}
SPATIAL = COMMON | {"time": "year", "mesh": MESH, "fixed": {"range": 3}}
ARROWS = "a -> a, 1, own\nb -> b, 1, own\na -> b, 1, effect"
MODELS = {
    "distribution": lambda: st.distribution.fit(
        samples(),
        formula="a ~ depth",
        spatiotemporal="ar1",
        spatially_varying=["center(year)"],
        time_varying=["1"],
        **SPATIAL,
    ),
    "responding": lambda: st.distribution.fit(
        samples(), formula="a ~ 0 + C(year) + depth", density_dependence="temporal_effect", **SPATIAL
    ),
    "community": lambda: st.community.fit(
        samples(), responses=["a", "b"], formula="depth", interactions={"links": ["a -> b"]}, movement=True, **SPATIAL
    ),
    "graphical": lambda: g.fit(samples(), responses=["a", "b"], axes={"year": "ordered"}, arrows=ARROWS, **COMMON),
    "joint_gp": lambda: st.joint_gp.fit(
        samples().head(25),
        responses=["a", "b"],
        terms={"depth": {"inputs": ["depth"], "correlated": True}},
        starts=1,
        **COMMON,
    ),
    "mixed": lambda: quiet_fit(build(long("species"), cutoff=1.8), long("species"), fixed={"range": 3}),
    "user": of_users_modules,
}


@functools.cache
def fitted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MODELS[kind]()


def cells(fit):
    """The grid at every time and for every species, with its density."""
    rows = GRID
    for name in filter(None, [fit.model.species, fit.model.time]):
        rows = rows.merge(fit.table[[name]].drop_duplicates(), how="cross")
    keys = [name for name in (fit.model.species, fit.model.time) if name] or np.zeros(len(rows))
    return rows.assign(amount=2 * fit.predict(rows, offset=False)["estimate"]).groupby(keys, observed=True)


def first_species(fit):
    return {} if fit.model.species is None else {fit.model.species: "a"}


def same(found, expected):
    assert len(np.atleast_1d(found))
    np.testing.assert_allclose(np.asarray(found, dtype=float), expected, rtol=1e-6, atol=1e-9)


def is_sound(table):
    """It has estimates, and each lies in its interval."""
    known = table.dropna(subset=[name for name in ("estimate", "lower") if name in table])
    assert table["estimate"].notna().any()
    assert "lower" not in table or known["estimate"].between(known["lower"] - 1e-9, known["upper"] + 1e-9).all()


def is_drawn(figure):
    assert isinstance(figure, Figure)
    assert any(ax.has_data() for ax in figure.axes)


def transition(fit):
    table = st.community.interactions(fit)
    return np.eye(2) + table["estimate"].to_numpy().reshape(2, 2)


def follows_the_matrix(fit, table, lasting):
    """Summed over any places, which movement does not change."""
    if "x" in table:
        areas = MESH.elements().mass
        table = table.assign(estimate=table["estimate"] * np.resize(areas / areas[4], len(table)))
    path = table.groupby(["year", fit.model.species])["estimate"].sum().to_numpy().reshape(-1, 2)
    same(path[0], [1, 0])
    same(path[1:], path[:-1] @ transition(fit).T + [lasting, 0])


def is_the_change_of_a_year(fit):
    table = st.local_trends.trend_field(fit, GRID)
    term = next(slot.name for slot in fit.model.slots if "trend" in slot.name or "varying(center" in slot.name)
    rows = table.drop(columns=["estimate", "se", "lower", "upper"])
    before, after = (fit.predict(rows.assign(year=year), terms=[term])["link"].to_numpy() for year in (2001, 2002))
    same(table["estimate"], after - before)


def is_the_next_year(fit):
    ahead = st.community.forecast(fit, GRID, 1, area="area")
    same(ahead["estimate"], st.abundance_index(fit, GRID.assign(year=2008), area="area")["estimate"])


def is_near_the_fit(fit):
    draws = st.simulate_responses(fit, draws=50, latent="posterior").response
    assert np.asarray(draws).mean() == pytest.approx(fit.model.response(fit.table).mean(), rel=0.1)


def is_finite(value):
    assert np.isfinite(value).all()


def options(fit):
    return {"area": "area"} | ({} if fit.model.species is None else {"species": "a"})


def has_page(fit, folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The report lacks")
        assert "bias_corrected" in st.report(fit, folder / "report.html", grid=GRID, area="area").read_text()


c, d, j, trends, plots = st.community, st.density_dependence, st.joint_gp, st.local_trends, st.plots
XY = {"coordinates": ["x", "y"]}
CHECKS = {
    st.abundance_index: lambda fit: same(
        st.abundance_index(fit, GRID, area="area")["estimate"], cells(fit)["amount"].sum()
    ),
    st.centre_of_gravity: lambda fit: same(
        st.centre_of_gravity(fit, GRID, along="y", area="area")["estimate"],
        [np.average(part["y"], weights=part["amount"]) for _, part in cells(fit)],
    ),
    st.effective_area: lambda fit: same(
        st.effective_area(fit, GRID, area="area")["estimate"],
        [2 * part["amount"].sum() ** 2 / part["amount"].pow(2).sum() for _, part in cells(fit)],
    ),
    st.range_edges: lambda fit: is_sound(st.range_edges(fit, GRID, along="y", area="area", quantiles=0.5)),
    st.covariate_effects: lambda fit: is_sound(st.covariate_effects(fit, "depth")),
    st.residuals: lambda fit: same(st.residuals(fit)["expected"], fit.predict()["estimate"]),
    st.leave_one_out: lambda fit: is_finite(st.leave_one_out(fit).log_density),
    st.cross_validate: lambda fit: is_finite(st.cross_validate(fit, 2, refit=False).rows["log_density"]),
    st.compare: lambda fit: same(st.compare({"a": fit, "b": fit})["aic"], fit.aic),
    st.simulate_responses: is_near_the_fit,
    st.time_varying_coefficients: lambda fit: is_sound(st.time_varying_coefficients(fit)),
    st.refine_mesh: lambda fit: is_finite(st.refine_mesh(fit, max_steps=0).nll_change),
    trends.trend_field: is_the_change_of_a_year,
    trends.summarise_trends: lambda fit: is_sound(trends.summarise_trends(fit, GRID, **options(fit)).cells),
    trends.plot_trends: lambda fit: is_drawn(trends.plot_trends(fit, GRID, **options(fit))),
    c.interactions: lambda fit: is_sound(c.interactions(fit)),
    c.eigenanalysis: lambda fit: same(
        np.sort(c.eigenanalysis(fit).eigenvalues["modulus"]), np.sort(np.abs(np.linalg.eigvals(transition(fit))))
    ),
    c.stability: lambda fit: same(
        c.stability(fit).is_stable, np.abs(np.linalg.eigvals(transition(fit))).max() < 1 - 1e-8
    ),
    c.forecast: is_the_next_year,
    g.pulse: lambda fit: follows_the_matrix(fit, g.pulse(fit, first_species(fit)), 0),
    g.press: lambda fit: follows_the_matrix(fit, g.press(fit, first_species(fit)), 1),
    g.path_effects: lambda fit: is_sound(g.path_effects(fit, max_lag=2)),
    g.path_table: lambda fit: is_sound(g.path_table(fit)),
    g.impute: lambda fit: is_sound(g.impute(fit)),
    g.mean_squared_displacement: lambda fit: is_sound(g.mean_squared_displacement(fit, first_species(fit))),
    g.compare_paths: lambda fit: same(
        g.compare_paths(fit, {"all": ["own", "effect"]}, folds=None).table["aic"], fit.aic
    ),
    j.correlations: lambda fit: is_sound(j.correlations(fit)),
    j.response_curves: lambda fit: is_sound(j.response_curves(fit)),
    j.predict_counts: lambda fit: same(j.predict_counts(fit)["estimate"], fit.predict()["estimate"]),
    d.response_field: lambda fit: is_finite(d.response_field(fit, GRID)["estimate"]),
    d.response_correlation: lambda fit: same(abs(d.response_correlation(fit, GRID, area=1)) > 1, False),
    d.abundance_series: lambda fit: is_sound(d.abundance_series(fit)),
    d.project: lambda fit: is_finite(d.project(fit, GRID, area="area")["estimate"]),
    d.area_abundance: lambda fit: is_finite(d.area_abundance(fit, GRID, area="area")["effective_area"]),
    plots.field_map: lambda fit: is_drawn(
        plots.field_map(fit, "dynamics" if "dynamics" in fit.posterior.latent else "spatial")
    ),
    plots.residual_map: lambda fit: is_drawn(plots.residual_map(fit, st.residuals(fit), **XY)),
    plots.prediction_map: lambda fit: is_drawn(plots.prediction_map(fit, GRID, **XY)),
    d.plot_response_field: lambda fit: is_drawn(d.plot_response_field(fit)),
    **{f: lambda fit, f=f: is_drawn(f(fit, GRID, area=1)) for f in (d.plot_projection, d.plot_area_abundance)},
    **{
        f: lambda fit, f=f: is_drawn(f(fit))
        for f in (
            c.plot_interactions,
            c.plot_eigenvectors,
            c.plot_covariance,
            c.plot_density,
            c.plot_productivity,
            g.plot_paths,
            plots.mesh_map,
        )
    },
}
# The models that an analysis applies to, and words of its refusal of the others.
ON_MESH = "distribution responding community mixed user"
LIMITED = {
    (st.covariate_effects,): ("distribution responding community joint_gp mixed user", "depends on 'depth'"),
    (st.time_varying_coefficients,): ("distribution user", "no coefficient that varies in time"),
    (st.refine_mesh,): ("distribution responding community mixed", "no Matern or Barrier"),
    (plots.mesh_map, plots.field_map): (ON_MESH, "mesh|no term"),
    (trends.trend_field, trends.summarise_trends, trends.plot_trends): ("distribution mixed user", "no local trend"),
    (c.forecast,): ("distribution community graphical mixed user", "carries one time to the next"),
    (c.interactions, c.eigenanalysis, c.stability, c.plot_interactions, c.plot_eigenvectors): (
        "community graphical mixed user",
        "needs one term with an interaction matrix",
    ),
    (c.plot_covariance,): ("community graphical mixed", "interaction matrix|no covariance"),
    (c.plot_density, c.plot_productivity): ("community mixed", "needs one nn.Dynamics"),
    (g.pulse, g.press, g.path_effects, g.path_table, g.plot_paths): ("community graphical mixed user", "has no paths"),
    (g.impute,): ("graphical", "has no paths|which is not an axis"),
    (g.compare_paths,): ("graphical", "has no paths|no estimated paths"),
    (g.mean_squared_displacement,): ("community", "has no paths|no grid, graph or mesh"),
    (j.correlations,): ("joint_gp", "correlat"),
    (j.response_curves,): ("joint_gp mixed", "process"),
    tuple(f for f in CHECKS if f.__module__.split(".")[2:3] == ["density_dependence"]): (
        "responding",
        "no density-dep",
    ),
}
# The report is checked by itself, and the others are figures of joint Gaussian processes with tests of their own.
NOT_CROSSED = {"report", "plot_series", "plot_counts"}


def test_every_analysis_of_a_fit_is_crossed():
    functions = [item for _, item in exported() if inspect.isfunction(item)]
    of_fits = {f for f in functions if next(iter(inspect.signature(f).parameters), "") in ("fit", "fits", "source")}
    assert {f.__name__ for f in of_fits - CHECKS.keys() - {st.read_table, st.read_config}} <= NOT_CROSSED


@pytest.mark.parametrize("kind", MODELS)
def test_each_pair(kind, tmp_path):
    fit, faults = fitted(kind), []
    for analysis, check in CHECKS.items():
        kinds, words = next((limit for group, limit in LIMITED.items() if analysis in group), (kind, ""))
        try:
            if kind in kinds.split():
                check(fit)
            else:
                with pytest.raises(st.InputError, match=words):
                    check(fit)
        except (Exception, pytest.fail.Exception) as error:
            faults.append(f"{analysis.__name__}: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    assert not faults, "\n".join(faults)
    has_page(fit, tmp_path)
