"""The three forms against a dense autograd Laplace approximation of joint densities that are written out by hand."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.models.density_dependence.recipe import with_response
from spatiotorch.nn.terms.density_dependence import Lagrange, TwoStage
from spatiotorch.results.grid import repeated
from tests.crowding import YEARS, growing_grid, growing_survey, plain_model, plain_terms
from tests.laplace.oracle import dense_laplace, dense_precision, dense_projection, normal_cost

TABLE = growing_survey(150)
CELLS = repeated(growing_grid(), "year", YEARS)
FIRST_STAGE = pd.Series([1.3, 2.0, 2.9, 2.1, 3.2], index=YEARS)


def of_index(kind, *more):
    terms = plain_terms()
    term = kind(terms["spatial"].precision.base, "year", FIRST_STAGE, *more)
    return nn.LatentModel("count", nn.Poisson(), terms | {"density_dependence": term})


def temporal(*arguments, **more):
    return with_response(plain_model(*arguments, **more), TABLE)


def two_part():
    weight = {"fixed": nn.Fixed("1 + center(year)"), "spatiotemporal": plain_terms()["spatiotemporal"]}
    return with_response(
        nn.LatentModel("catch", nn.PoissonLinkGamma(), {"numbers": plain_terms(), "weight": weight}), TABLE
    )


def without_fields_in_time():
    terms = {name: term for name, term in plain_terms().items() if name != "spatiotemporal"}
    return with_response(nn.LatentModel("count", nn.Poisson(), terms, time="year"), TABLE)


def field_means(latent, name="spatiotemporal"):
    return latent[name].reshape(-1, 9).mean(1)


def usual(b, latent):
    return b["fixed"][:5] + field_means(latent)


def lagrange():
    return of_index(Lagrange, CELLS, CELLS["area"].to_numpy(), 0.2)


# Each is a model, whether to use REML, and its uncentred log abundance from the coefficients and latent values.
CASES = {
    "year effects": (temporal, False, usual),
    "reml": (temporal, True, usual),
    "no spatio-temporal field": (without_fields_in_time, False, lambda b, u: b["fixed"][:5]),
    "series with a gap": (
        lambda: temporal("1 + depth", nn.AR1("year"), level=nn.Field(nn.RandomWalk("year"))),
        False,
        lambda b, u: (u["level"] + field_means(u))[YEARS - 2001],
    ),
    "slopes by year": (
        lambda: temporal("0 + C(year) + C(year):depth", trend=nn.Field(nn.Matern(_mesh()), by="center(year)")),
        False,
        lambda b, u: usual(b, u) + b["fixed"][5:] * TABLE["depth"].mean(),
    ),
    "two predictors": (
        two_part,
        False,
        lambda b, u: (
            b["numbers.fixed"][:5]
            + b["weight.fixed"][1] * torch.tensor(YEARS - 2000.0)
            + field_means(u, "numbers.spatiotemporal")
            + field_means(u, "weight.spatiotemporal")
        ),
    ),
    "two_stage": (lambda: of_index(TwoStage), False, lambda b, u: torch.tensor(FIRST_STAGE.to_numpy())),
    "lagrange": (lagrange, False, lambda b, u: b["log_index"]),
}


def _mesh():
    return plain_terms()["spatial"].precision.mesh


def dense_joint(model, abundance):
    """The negative log joint density as a function of all latent values, and their number."""
    slots = [slot for slot in model.slots if slot.term.precision is not None]
    sizes, data = [slot.term.precision.size for slot in slots], model.observe(TABLE)
    own = next(slot.term for slot in slots if slot.key == "density_dependence")

    def matrices(table):
        found = {s.name: torch.tensor(s.term.formula(table)) for s in model.slots if s.key == "fixed"}
        found |= {s.name: dense_projection(s.term, table) for s in slots if s.key != "fixed"}
        if "trend" in found:
            found["trend"] = found["trend"] * torch.tensor((table["year"] - TABLE["year"].mean()).to_numpy())[:, None]
        return found, np.searchsorted(YEARS, table["year"])

    observed, on_cells = matrices(TABLE), matrices(CELLS)

    def joint(u):
        latent = dict(zip((slot.name for slot in slots), u.split(sizes), strict=True))
        b = {s.name: latent.get(s.name, s.term.coefficients.value) for s in model.slots if s.key == "fixed"}
        level = abundance(b | ({"log_index": own.log_index.value} if isinstance(own, Lagrange) else {}), latent)

        def predictors(designs, years):
            eta = [0] * len(model.likelihood.predictors)
            for slot in (slot for slot in model.slots if slot.key != "offset"):
                part = designs[slot.name] @ (b | latent)[slot.name]
                eta[slot.predictor] += part * (level - level.mean())[years] if slot.term is own else part
            return eta

        eta = predictors(*observed)
        eta[0] = eta[0] + torch.tensor(np.log(TABLE["effort"].to_numpy()))
        total = -model.likelihood.log_prob(data.y, torch.stack(eta, 1).squeeze(1)).sum()
        total = total + sum(normal_cost(dense_precision(s.term), latent[s.name]) for s in slots if s.key != "fixed")
        if isinstance(own, Lagrange):
            index = (torch.tensor(CELLS["area"].to_numpy()) * predictors(*on_cells)[0].exp()).reshape(5, -1).sum(1)
            total = total + ((level - index.log()) ** 2).sum() / (2 * 0.2**2)
        return total

    return joint, sum(sizes)


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_dense_algebra_and_its_gradient_that_of_differences(case):
    build, reml, abundance = CASES[case]
    laplace = st.Laplace(build().setup(TABLE, reml=reml), TABLE)
    vector, value = ParameterVector(laplace.model), laplace()
    gradient = vector.gradient(value)
    joint, size = dense_joint(laplace.model, abundance)
    mode = torch.cat(list(laplace.engine.latent().values()))
    assert len(mode) == size
    assert float(value.detach()) == pytest.approx(dense_laplace(joint, mode + 1e-3)[0], abs=1e-7)

    direction, at = torch.tensor(np.random.default_rng(1).normal(size=len(vector))), vector.get()
    sides = []
    for step in (1e-5, -1e-5):
        vector.set(at + step * direction)
        with torch.no_grad():
            sides.append(float(laplace()))
    assert float(gradient @ direction) == pytest.approx((sides[0] - sides[1]) / 2e-5, rel=1e-5, abs=1e-5)


def value_of(model, table=TABLE):
    with torch.no_grad():
        return float(st.Laplace(model, table)())


@pytest.mark.parametrize("formula", ["1 + C(year) + depth", "depth + C(season)", "poly(year, 4) + depth"])
def test_the_year_effect_does_not_depend_on_how_the_formula_codes_it(formula):
    # Each starts at the least-squares fit of the same space of predictors.
    assert value_of(temporal(formula)) == pytest.approx(value_of(temporal()), abs=1e-7)


def test_later_times_leave_the_likelihood_alone():
    model = temporal("1 + depth", nn.AR1("year"), level=nn.Field(nn.RandomWalk("year"))).setup(TABLE)
    extended = model.extended(TABLE.assign(year=2009))
    assert extended["level"].precision.size == 9
    assert value_of(extended) == pytest.approx(value_of(model), abs=1e-7)


@pytest.mark.parametrize("build", [temporal, two_part, lagrange])
def test_copies_read_their_own_terms(build):
    model = build().setup(TABLE)
    expected, copies = value_of(model), [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    with torch.no_grad():
        for tensor in model.parameters():
            tensor.mul_(0.5)
    assert [value_of(other) for other in copies] == pytest.approx([expected] * 2, abs=1e-9)


def test_the_sparse_part_of_the_hessian_does_not_join_the_years():
    joint = st.Laplace(temporal(), TABLE).engine.joint
    place = joint.layout.place(joint.layout.model["spatiotemporal"])
    rows, cols = joint.pattern.rows - place.start, joint.pattern.cols - place.start
    within = (cols >= 0) & (rows < 45)
    assert (rows[within] // 9 == cols[within] // 9).all()
    assert joint.layout.full_size == joint.layout.size + len(YEARS)


class Opaque(nn.Term):
    columns = ("year",)

    def design(self, table):
        return nn.Design(data={"year": torch.tensor(table["year"].to_numpy(dtype=float))})

    def forward(self, design, reads):
        return torch.sin(design.data["year"])


def test_a_year_effect_that_cannot_be_defined_is_refused():
    with pytest.raises(st.InputError, match="from the term 'cycle'"):
        temporal(cycle=Opaque()).setup(TABLE)
    by_season = nn.Field(nn.Kronecker(nn.IID("year"), nn.IID("season"), nn.Matern(_mesh())))
    with pytest.raises(st.InputError, match="yearly mean of the term 'seasons'"):
        temporal(seasons=by_season).setup(TABLE)
    static = nn.LatentModel("count", nn.Poisson(), {"spatial": plain_terms()["spatial"]}, time="year")
    with pytest.raises(st.InputError, match="no term changes with 'year'"):
        with_response(static, TABLE).setup(TABLE)


def test_a_field_under_another_name_for_time_is_refused():
    table = TABLE.assign(season=TABLE["year"].astype(str))
    terms = {"fixed": nn.Fixed("0 + C(year)"), "field": nn.Field(nn.Kronecker(nn.IID("season"), nn.Matern(_mesh())))}
    model = nn.LatentModel(plain_model().response.text, nn.Tweedie(), terms, time="year")
    with pytest.raises(st.InputError, match="follows 'season'"):
        with_response(model, table).setup(table)


def test_a_yearly_covariate_with_ties_is_left_out_with_a_warning():
    table = TABLE.assign(gear=1.0 * (TABLE["year"] > TABLE["year"].median()))
    with pytest.warns(st.SpatiotorchWarning, match="'gear' changes only with 'year'"):
        with_response(plain_model("1 + gear"), table).setup(table)
