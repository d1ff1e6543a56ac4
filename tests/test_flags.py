"""No public argument that is true or false takes something else for true."""

import inspect

import numpy as np
import pytest

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import small_mesh, small_survey
from tests.test_api import exported, listed_members, public_classes

# The library calls these itself, and a config's own checks cover the keywords of one call.
ELSEWHERE = ("Likelihood.extras", "Coregionalisation.forward", ".model", *(f"{kind}.fit" for kind in st.__all__))


def flags():
    classes = {kind.__name__: kind for kind in public_classes()}
    members = [(f"{c}.{m}", getattr(classes[c], m, None)) for c, names in listed_members().items() for m in names]
    for name, item in [*exported(), *members]:
        function = item.__init__ if inspect.isclass(item) else item
        if inspect.isfunction(function) and not name.endswith(ELSEWHERE):
            for argument in inspect.signature(function).parameters.values():
                if argument.annotation in (bool, bool | None):
                    yield pytest.param(function, argument.name, id=f"{name}-{argument.name}")


@pytest.mark.parametrize(("function", "flag"), list(flags()))
@pytest.mark.parametrize("value", ["no", [False], 0.5])
def test_a_flag_is_checked_before_anything_else(function, flag, value):
    required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    with pytest.raises(st.InputError, match=f"`{flag}` must be True or False"):
        function(*(None for p in required if p.kind is p.POSITIONAL_OR_KEYWORD), **{flag: value})


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Matern(small_mesh(), anisotropy="no"),
        lambda: nn.GaussianProcess("depth", species="vessel", correlated="fishes.nwk"),
        lambda: nn.BasisProcess("depth", species="vessel", correlated=np.eye(4)),
        lambda: st.distribution.fit(small_survey(), formula="count ~ 1", family="poisson", spatial="never"),
    ],
)
def test_an_argument_that_may_be_a_flag_refuses_other_kinds(make):
    with pytest.raises(st.InputError):
        make()


def test_numpys_truth_values_and_whole_numbers_pass():
    assert [nn.Parameter(1.0, reported=value).reported for value in (np.False_, 1)] == [False, True]
