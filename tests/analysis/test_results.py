"""The columns of each result are public and stay, and every result treats a doubtful fit in the stated way."""

import copy
import dataclasses
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import community, density_dependence, graphical, joint_gp, local_trends, nn
from spatiotorch.results.record import Check
from tests.communities import rank_one_fit
from tests.crowding import growing_fit, growing_grid
from tests.joint_gp_cases import joint_model, small_counts
from tests.path_models import kelp_fit
from tests.surveys import quiet_fit, small_grid, small_mesh, small_survey

GRID, SHELF, SITES = small_grid(), growing_grid(), pd.DataFrame({"x": [0.25, 0.75], "y": [0.5, 0.5]})
WALD = "estimate se lower upper"
INDEX = "estimate bias_corrected se log_se lower upper note"
SCORES = "n log_density log_density_se plug_in plug_in_se rmse rmse_se"
KELP = {"variable": "kelp"}


@cache
def survey():
    terms = {
        "fixed": nn.Fixed("1 + depth"),
        "level": nn.Field(nn.RandomWalk("year")),
        "trend": nn.Field(nn.Matern(small_mesh()), by="center(year)"),
    }
    model = nn.LatentModel("count", nn.Poisson(), terms, time="year")
    return quiet_fit(model, small_survey(rows=90), fixed={"range": 2, "level.sd": 0.3, "trend.sd": 0.3})


@cache
def joint():
    depth = nn.GaussianProcess("scale(depth)", species="species", correlated=True)
    return quiet_fit(joint_model({"effort": nn.Offset("log(effort)"), "depth": depth}), small_counts())


def crowded():
    return growing_fit("temporal_effect")


def trends(part, fit):
    return getattr(local_trends.summarise_trends(fit, GRID, breaks=[1.5], max_clusters=2), part)


def axes(part, fit):
    return getattr(community.eigenanalysis(fit), part)


# The fit, the call, the columns, and what becomes of the result if the fit has no standard errors.
TABLES = {
    "predict": (survey, lambda fit: fit.predict(se=True), f"link link_se {WALD}", "refused"),
    "latent": (survey, lambda fit: fit.latent("level"), "year estimate se", "refused"),
    "abundance_index": (survey, lambda fit: st.abundance_index(fit, GRID), f"time {INDEX}", "refused"),
    "centre_of_gravity": (survey, lambda fit: st.centre_of_gravity(fit, GRID), f"time along {WALD} note", "refused"),
    "effective_area": (
        survey,
        lambda fit: st.effective_area(fit, GRID),
        "time estimate se log_se lower upper note",
        "refused",
    ),
    "range_edges": (survey, lambda fit: st.range_edges(fit, GRID), f"time along quantile {WALD} note", "refused"),
    "time_varying_coefficients": (survey, st.time_varying_coefficients, f"term time {WALD} note", "empty"),
    "covariate_effects": (
        survey,
        lambda fit: st.covariate_effects(fit, "depth"),
        f"depth link link_se {WALD}",
        "empty",
    ),
    "residuals": (survey, st.residuals, "time observed expected residual", "whole"),
    "leave_one_out": (survey, lambda fit: st.leave_one_out(fit).overall, f"{SCORES} note", "whole"),
    "simulate_responses": (survey, lambda fit: st.simulate_responses(fit, grid=GRID).index, "draw time index", "whole"),
    "trend_field": (survey, local_trends.trend_field, f"x y {WALD}", "empty"),
    "trend cells": (survey, partial(trends, "cells"), f"x y {WALD} cluster mean_density region", "refused"),
    "response_field": (crowded, density_dependence.response_field, f"x y {WALD} spatial", "empty"),
    "abundance_series": (crowded, density_dependence.abundance_series, f"time {WALD} note", "empty"),
    "project": (
        crowded,
        lambda fit: density_dependence.project(fit, SHELF),
        "abundance log_abundance x y area estimate in_range",
        "whole",
    ),
    "area_abundance": (
        crowded,
        lambda fit: density_dependence.area_abundance(fit, SHELF),
        "log_abundance total effective_area range_area",
        "whole",
    ),
    "path_table": (kelp_fit, graphical.path_table, f"name source target heads through {WALD}", "empty"),
    "path_effects": (kelp_fit, graphical.path_effects, f"source target lag effect {WALD}", "empty"),
    "pulse": (kelp_fit, lambda fit: graphical.pulse(fit, KELP), f"variable year {WALD}", "empty"),
    "press": (kelp_fit, lambda fit: graphical.press(fit, KELP), f"variable year {WALD}", "empty"),
    "impute": (kelp_fit, graphical.impute, f"variable year observed link link_se {WALD}", "refused"),
    "interactions": (rank_one_fit, community.interactions, f"target source {WALD} z p_value note", "empty"),
    "eigenvalues": (
        rank_one_fit,
        partial(axes, "eigenvalues"),
        f"axis regulated {WALD} imaginary modulus note",
        "empty",
    ),
    "stability": (rank_one_fit, lambda fit: community.stability(fit).table, f"quantity species {WALD} note", "empty"),
    "forecast": (rank_one_fit, lambda fit: community.forecast(fit, SITES, 1), f"species time {INDEX}", "refused"),
    "response_curves": (joint, joint_gp.response_curves, f"term covariate species value category {WALD}", "empty"),
    "correlations": (joint, joint_gp.correlations, f"term species other {WALD}", "empty"),
    "predict_counts": (
        joint,
        joint_gp.predict_counts,
        "species link link_se estimate lower upper mean variance",
        "whole",
    ),
}
OTHERS = {
    "derive": (survey, lambda fit: fit.derive(lambda latent: latent["level"])),
    "prediction_map": (survey, lambda fit: st.plots.prediction_map(fit, GRID, times=2001)),
    "field_map": (survey, lambda fit: st.plots.field_map(fit, "trend")),
    "response_correlation": (crowded, density_dependence.response_correlation),
    "plot_response_field": (crowded, density_dependence.plot_response_field),
    "plot_interactions": (rank_one_fit, community.plot_interactions),
    "plot_covariance": (rank_one_fit, community.plot_covariance),
}


def failed(fit):
    fit = copy.copy(fit)
    fit.record = dataclasses.replace(fit.record, checks=[Check("gradient", "failed", "The gradient is not zero.")])
    return fit


@cache
def without_errors(make):
    return quiet_fit(make().model, make().table, standard_errors=False)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_has_its_columns_and_says_that_its_fit_did_not_converge(name):
    make, call, columns, _ = TABLES[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", st.DiagnosticWarning)
        table = call(failed(make()))
    assert " ".join(table) == columns
    if "note" in table and name != "leave_one_out":
        assert table.dropna(subset="estimate")["note"].str.contains("fit not converged").all()
        assert not caught
    else:
        assert {(warning.category, warning.filename) for warning in caught} == {(st.ConvergenceWarning, __file__)}


@pytest.mark.parametrize("name", OTHERS)
def test_a_number_or_figure_warns_that_its_fit_did_not_converge(name):
    make, call = OTHERS[name]
    with pytest.warns(st.ConvergenceWarning, match="The fit did not converge"):
        call(failed(make()))


@pytest.mark.parametrize("name", TABLES)
def test_a_fit_without_standard_errors_is_refused_or_leaves_them_empty(name):
    make, call, columns, treatment = TABLES[name]
    if treatment == "refused":
        with pytest.raises(st.InputError, match="no standard errors"):
            call(without_errors(make))
        return
    table = call(without_errors(make))
    assert " ".join(table) == columns
    if treatment == "empty":
        assert table[["se", "lower", "upper"]].isna().all(axis=None)
        np.testing.assert_allclose(table["estimate"], call(make())["estimate"], rtol=1e-2, atol=1e-3)
    else:
        assert table.notna().all(axis=None)


def test_figures_are_drawn_without_intervals():
    effect = st.covariate_effects(without_errors(survey), "depth")
    np.testing.assert_allclose(st.plots.effect_curves(effect).axes[0].lines[0].get_ydata(), effect["estimate"])
    curves = joint_gp.response_curves(without_errors(joint), points=5)
    np.testing.assert_allclose(
        joint_gp.plot_response_curves(curves).axes[0].lines[1].get_ydata(), curves["estimate"][:5]
    )
    assert {arrow.get_alpha() for arrow in graphical.plot_paths(without_errors(kelp_fit)).axes[0].patches} == {1}


def test_the_columns_of_the_other_tables():
    assert " ".join(survey().parameters.reset_index()) == f"name {WALD} note"
    assert " ".join(axes("eigenvectors", rank_one_fit())) == "axis regulated species loading imaginary"
    summary = local_trends.summarise_trends(survey(), GRID, max_clusters=2)
    assert " ".join(summary.clusters) == "cluster cells from to mean_trend"
    assert " ".join(summary.silhouettes) == "clusters silhouette chosen"
    assert " ".join(summary.centres) == f"time region {WALD} share note"
    scores = st.cross_validate(joint(), 2, refit=False)
    assert " ".join(scores.rows) == "row fold species observed weight link link_se estimate log_density plug_in scored"
    assert " ".join(scores.by_fold) == f"fold {SCORES} converged note"
    assert " ".join(scores.by_species) == f"species {SCORES}"
