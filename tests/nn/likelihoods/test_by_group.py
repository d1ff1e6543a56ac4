import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.families import family
from tests.nn.likelihoods.contract import seeded, slopes, tensor

TABLE = pd.DataFrame({"species": list("bacabbcaacbc"), "hooks": [np.nan, 4, np.nan, 9] + [6] * 8})


def one_predictor():
    return {"c": family("tweedie"), "a": family("binomial", trials="hooks"), "b": family("nbinom2")}


def two_predictors():
    return {"c": family("poisson_link_gamma"), "a": family("poisson_link_lognormal"), "b": family("poisson_link_gamma")}


@pytest.mark.parametrize("make", [one_predictor, two_predictors])
def test_each_row_gets_its_own_family(make):
    members = make()
    mixed = ByGroup("species", members)
    mixed.setup(TABLE)
    extra = mixed.extras(TABLE)
    draws = torch.randn(3, 12, len(mixed.predictors), dtype=torch.float64, generator=seeded()).squeeze(-1)
    eta = draws[0].clone().requires_grad_()
    y = mixed.sample(eta, seeded(), **extra)
    mixed.check(TABLE, "y", y.numpy(), extra)
    rough = mixed.start(y, **extra)
    assert mixed.labels == list(members)
    assert list(mixed.members) == list(members.values())
    for label, member in members.items():
        rows = np.flatnonzero(TABLE.species == label)
        own = member.extras(TABLE.iloc[rows])
        assert_close(rough[rows], member.start(y[rows], **own))
        assert_close(mixed.normaliser(y, **extra)[rows], member.normaliser(y[rows], **own))
        for name in ("log_prob", "kernel", "cdf", "cdf_below"):
            expected = getattr(member, name)(y[rows], draws[:, rows], **own)
            assert_close(getattr(mixed, name)(y, draws, **extra)[:, rows], expected)
        for name in ("mean", "variance", "density"):
            assert_close(getattr(mixed, name)(draws, **extra)[:, rows], getattr(member, name)(draws[:, rows], **own))
        inputs = [eta, *member.parameters()]
        pairs = zip(mixed.derivatives(y, eta, **extra), member.derivatives(y[rows], eta[rows], **own), strict=True)
        for got, expected in pairs:
            assert_close(got[rows], expected)
            assert_close(slopes(got[rows].sum(), inputs), slopes(expected.sum(), inputs))


@pytest.mark.parametrize("rows", [[3, 1], [0], []])
def test_any_subset_of_rows_works(rows):
    mixed = ByGroup("species", one_predictor())
    mixed.setup(TABLE)
    extra, y, eta = mixed.extras(TABLE), torch.ones(12).double(), torch.linspace(-1, 1, 12).double()
    subset = {name: values[rows] for name, values in extra.items()}
    assert_close(mixed.log_prob(y[rows], eta[rows], **subset), mixed.log_prob(y, eta, **extra)[rows])


def test_a_grid_needs_only_the_group():
    mixed = ByGroup("species", one_predictor())
    mixed.setup(TABLE)
    assert mixed.columns == ("species", "hooks")
    extra = mixed.extras(pd.DataFrame({"species": ["a", "c"]}), observed=False)
    assert mixed.density(tensor([0, 0]), **extra).tolist() == [0.5, 1]


def test_groups_may_share_a_likelihood_and_have_numbers_for_labels():
    shared, alone = family("gaussian"), family("gaussian")
    mixed, table, y = (
        ByGroup("gear", {"1": shared, 2: shared}),
        pd.DataFrame({"gear": [2.0, 1.0, 1.0]}),
        tensor([9, 1, 2]),
    )
    mixed.setup(table)
    assert_close(mixed.start(y, **mixed.extras(table)), alone.start(y))
    assert_close(shared.dispersion.value, alone.dispersion.value)
    assert mixed.predictor_scale(y, **mixed.extras(table)) == pytest.approx(y.std().item())


def test_rows_are_degenerate_only_if_every_group_agrees():
    mixed = ByGroup("species", {"a": family("poisson"), "b": family("binomial")})
    extra = mixed.extras(pd.DataFrame({"species": ["a", "b"]}))
    assert mixed.degenerate(tensor([0, 0]), **extra) == "only zeros"
    assert mixed.degenerate(tensor([0, 1]), **extra) is None


def test_errors_name_the_group_and_the_rows():
    mixed = ByGroup("species", one_predictor())
    mixed.setup(TABLE)
    with pytest.raises(InputError, match=r"'species' is 'a'.*trials.*holds 5 in 1 row.*index 1\b"):
        mixed.check(TABLE, "count", np.full(12, 5.0), mixed.extras(TABLE))
    with pytest.raises(InputError, match=r"holds 'z' in 1 row.*only for c, a, b"):
        mixed.extras(pd.DataFrame({"species": ["b", "z"]}))
    with pytest.raises(InputError, match="family for 'c', but column 'species' has no such rows"):
        mixed.setup(TABLE[TABLE.species != "c"])
    with pytest.raises(InputError, match="each row's group"):
        mixed.mean(tensor([0]))
    with pytest.raises(InputError, match="13 rows of values, but extras for 12"):
        mixed.mean(torch.zeros(13), **mixed.extras(TABLE))
    with pytest.raises(InputError, match="groups that this ByGroup lacks"):
        mixed.mean(tensor([0, 0]), group=torch.tensor([0, 3]))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "needs a mapping"),
        ({"a": "poisson"}, "needs a likelihood"),
        ({"a": family("poisson"), "b": family("delta_gamma")}, "numbers of predictors"),
        ({"a": family("poisson_link_gamma"), "b": family("delta_gamma")}, "offset"),
    ],
)
def test_members_must_fit_together(members, message):
    with pytest.raises(InputError, match=message):
        ByGroup("species", members)
