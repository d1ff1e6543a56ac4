import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import spatiotorch as st
from spatiotorch import InputError, joint_gp, nn
from spatiotorch.graphical import Tree
from spatiotorch.nn.naming import set_parameters

NAMES = ["cod", "hake", "ling", "sole"]
TREE = Tree.parse("(((cod:1,hake:1):2,ling:3):1,(sole:2,dab:2):2);")
SHARED = np.array([[4, 3, 1, 0], [3, 4, 1, 0], [1, 1, 4, 0], [0, 0, 0, 4]]) / 4
TRAITS = pd.DataFrame({"name": NAMES[::-1], "length": [30.0, 90, 60, 80], "diet": ["worms", "fish", "fish", "fish"]})
MATRIX = pd.DataFrame(SHARED, NAMES, NAMES)


def from_traits(length_scale):
    length = np.array([80.0, 60, 90, 30])
    diet = np.array([0, 0, 0, 1])
    squares = (np.subtract.outer(length, length) ** 2 / length.var(ddof=1) + 2 * np.not_equal.outer(diet, diet)) / 2
    return np.exp(-squares / (2 * length_scale**2))


def survey(correlation, sites, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.multivariate_normal(np.zeros(4), correlation, sites) + 0.3 * rng.normal(size=(sites, 4))
    return pd.DataFrame(y, columns=NAMES).reset_index(names="site").melt("site", var_name="species", value_name="y")


def model(correlated, kind=nn.GaussianProcess):
    term = kind("site", "categorical", species="species", correlated=correlated)
    return nn.LatentModel("y", nn.Gaussian(), {"site": term}, species="species")


@pytest.mark.parametrize("kind", [nn.GaussianProcess, nn.BasisProcess])
@pytest.mark.parametrize("weight", [0.0, 0.6, 1.0])
@pytest.mark.parametrize(
    ("source", "known"),
    [
        (TREE, SHARED),
        (MATRIX.iloc[::-1], SHARED),
        (7 * MATRIX.reset_index(drop=True), SHARED),
        (MATRIX.reset_index(), SHARED),
        (nn.Traits(TRAITS), from_traits(1)),
        (nn.Traits(TRAITS.set_index("name")), from_traits(1)),
    ],
)
def test_the_likelihood_is_that_of_a_dense_normal(kind, weight, source, known):
    rows, variances = survey(SHARED, 6), np.array([0.5, 1, 2, 3])
    own = model(source, kind).setup(rows)
    set_parameters(own, fixed={"correlation_weight": weight, "variance": variances, "dispersion": 0.3})
    laplace = st.Laplace(own, rows)
    prior = own.total_log_prior()
    among = (weight * known + (1 - weight) * np.eye(4)) * np.sqrt(np.outer(variances, variances))
    expected = stats.multivariate_normal.logpdf(rows["y"], cov=np.kron(among, np.eye(6)) + 0.09 * np.eye(24))
    assert (laplace() + prior).item() == pytest.approx(-expected, abs=1e-8)


@pytest.mark.parametrize("weight", [0.2, 0.9])
def test_the_weight_is_recovered_and_a_config_saves_its_tree(weight, tmp_path):
    rows = survey(weight * SHARED + (1 - weight) * np.eye(4), 600)
    terms = {"site": {"inputs": ["site"], "kernel": "categorical", "correlated": TREE}}
    options = {"response": "y", "species": "species", "family": "gaussian", "scalable": True, "progress": False}
    fit = joint_gp.fit(rows, terms=terms, fixed={name + ".dispersion": 0.3 for name in NAMES}, **options)
    found = fit.parameters.loc["site.correlation_weight"]
    assert found["lower"] < weight < found["upper"] < found["lower"] + 0.3
    assert joint_gp.correlations(fit)["estimate"][0] == pytest.approx(0.75 * found["estimate"])
    fit.save(tmp_path / "run")
    pd.testing.assert_frame_equal(joint_gp.correlations(st.load(tmp_path / "run")), joint_gp.correlations(fit))


def test_a_config_reads_traits_and_a_matrix_from_files(tmp_path):
    TRAITS.assign(notes="x").to_csv(tmp_path / "traits.csv", index=False)
    MATRIX.to_csv(tmp_path / "matrix.csv")
    rows = survey(SHARED, 5)
    traits = {"traits": tmp_path / "traits.csv", "species": "name", "columns": ["length", "diet"]}
    for setting, known in ((traits, from_traits(1)), ({"matrix": tmp_path / "matrix.csv"}, SHARED), (MATRIX, SHARED)):
        terms = {"site": {"inputs": ["site"], "kernel": "categorical", "correlated": setting}}
        built = joint_gp.model(rows, response="y", species="species", family="gaussian", terms=terms).setup(rows)
        torch.testing.assert_close(built["site"].species.correlation(), torch.tensor((known + np.eye(4)) / 2))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("tree.nwk", "is True, False, a Tree"),
        (SHARED, "not a ndarray"),
        (Tree.parse("((cod:1,hake:1):1,ling:2);"), "No tip of the tree matches .*sole"),
        (1 - MATRIX, "distances"),
        (MATRIX.assign(cod=[1, 0.1, 0.25, 0]), "two different values for cod with hake"),
        (MATRIX.mask(MATRIX < 0.1, -0.9), "eigenvalue"),
        (MATRIX.drop(index="ling", columns="ling"), "nothing for .*ling"),
        (TRAITS, "nn.Traits"),
        (nn.Traits(TRAITS.assign(length=[1, None, 2, 3])), "'length' is missing for .*ling"),
        (nn.Traits(pd.concat([TRAITS, TRAITS.head(1)])), "repeats .*sole"),
    ],
)
def test_what_gives_no_correlations_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        model(source).setup(survey(SHARED, 3))
