import pandas as pd
import pytest

from spatiotorch import nn
from spatiotorch.errors import InputError
from spatiotorch.nn.naming import set_parameters
from tests.surveys import small_mesh


def test_the_species_are_not_taken_for_the_times():
    matern = nn.Matern(small_mesh())
    lasting = nn.Field(nn.Kronecker(nn.IID("species"), matern))
    passing = nn.Field(nn.Kronecker(nn.IID("species"), nn.AR1("year"), matern))
    assert nn.LatentModel("count", nn.Poisson(), {"lasting": lasting}, species="species").time is None
    assert nn.LatentModel("count", nn.Poisson(), {"a": lasting, "b": passing}, species="species").time == "year"


def test_dynamics_give_the_time_and_species_unless_the_model_has_its_own():
    matern = nn.Matern(small_mesh())
    terms = {"trend": nn.Field(nn.Kronecker(nn.IID("taxon"), matern)), "x": nn.Dynamics(matern, "year", "taxon")}
    taken, given = (nn.LatentModel("count", nn.Poisson(), terms, **own) for own in ({}, {"time": "decade"}))
    assert (taken.time, taken.species, given.time, given.species) == ("year", "taxon", "decade", "taxon")


@pytest.mark.parametrize("end", [1, -1])
def test_a_correlation_that_runs_to_either_end_is_a_concern_unless_fixed(end):
    series = nn.AR1("year")
    series.rho.start(0.999 * end)
    assert series.concerns() == []
    series.rho.start(0.99999 * end)
    assert f"ran to {end}." in series.concerns()[0]
    series.rho.fix(0.99999 * end)
    assert series.concerns() == []


@pytest.mark.parametrize("order", [1, -1])
def test_an_entry_overrules_its_whole_parameter_in_either_order(order):
    table = pd.DataFrame({"count": [1, 2, 4], "gear": list("abc")})
    model = nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("0 + gear")}).setup(table)
    set_parameters(model, fixed=dict([("coefficients", 1.0), ("gear[b]", 5.0)][::order]))
    assert model["fixed"].coefficients.value.tolist() == pytest.approx([1, 5, 1])


def test_a_fixed_parameter_that_is_reported_as_a_derived_value_can_be_fixed_again():
    table = pd.DataFrame({"count": [1, 2, 4], "year": [1, 2, 3], "species": "cod", "site": 0})
    model = nn.LatentModel("count", nn.Poisson(), {"x": nn.Dynamics(nn.IID("site"), "year", "species")}).setup(table)
    for value in (1.5, -0.5):
        set_parameters(model, fixed={"productivity_mean": value})
        assert model["x"].derived()["productivity_mean"].value.item() == pytest.approx(value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: nn.LatentModel("y", nn.ByGroup("g", {"a": nn.Gaussian(), "b": nn.Exact()}), {}),
            "all rows or for none",
        ),
        (lambda: nn.LatentModel("y", nn.Poisson, {}), "must be a family"),
        (lambda: nn.Field(small_mesh()), "not a Mesh"),
    ],
)
def test_parts_that_do_not_go_together_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
