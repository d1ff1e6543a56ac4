"""A model that was written in Python is saved as data, and anything that is code is refused by name."""

import functools
import importlib
import inspect
import json
import pkgutil

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as d

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.nn.kernels.library import gpytorch
from spatiotorch.nn.torch_priors import as_prior
from spatiotorch.results import saving, saving_kernels, saving_priors
from spatiotorch.results.saving_classes import CLASSES
from spatiotorch.results.saving_model import build_model, pack_model
from tests.composed_models import CASES, survey
from tests.surveys import quiet_fit
from tests.test_api import exported

pytestmark = pytest.mark.filterwarnings("ignore::spatiotorch.ConvergenceWarning")


@functools.cache
def fitted(name):
    model, table, options = CASES[name]()
    return quiet_fit(model, table, max_steps=2, standard_errors=False, **options)


def steps_of(folder):
    return saving.read_manifest(folder)["model"]["steps"]


def plain(term=None, family=None):
    terms = {"fixed": nn.Fixed("depth"), "boats": term or nn.Field(nn.IID("vessel"))}
    return nn.LatentModel("count", family or nn.Poisson(), terms)


@pytest.mark.parametrize("name", CASES)
def test_a_model_loads_with_no_code_and_can_be_saved_again(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "first")
    st.load(tmp_path / "first", device="cpu").save(tmp_path / "second")
    loaded = st.load(tmp_path / "second", device="cpu")
    rows = fit.table.iloc[::-7].assign(depth=lambda table: table.get("depth", 0) * 0.9)
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows), rtol=1e-5, atol=1e-6)
    pd.testing.assert_frame_equal(loaded.parameters, fit.parameters, rtol=1e-5, atol=1e-6)
    assert (loaded.model.time, loaded.model.species) == (fit.model.time, fit.model.species)
    torch.testing.assert_close(loaded.model.total_log_prior(), fit.model.total_log_prior())
    assert not loaded.model.training
    # A change that nobody made would tie the file to an attribute that may be renamed.
    changes = [step for step in steps_of(tmp_path / "second") if "set" in step]
    assert bool(changes) == (name in ("changed", "fields")), changes


def test_what_was_shared_is_shared_again(tmp_path):
    fitted("changed").save(tmp_path)
    model = st.load(tmp_path).model
    assert model["a"].sd is model["b"].sd
    assert model["a"].precision.base.range is model["b"].precision.base.range
    assert isinstance(model["years"].precision.base, nn.AR1)
    assert not any(tensor.requires_grad for tensor in model["years"].parameters())


def test_every_public_module_is_listed():
    modules = {item for _, item in exported() if inspect.isclass(item) and issubclass(item, torch.nn.Module)}
    not_parts = {nn.Module, st.Laplace, st.LightningLaplace, st.joint_gp.Coregionalisation}
    assert {kind for kind in modules - not_parts if not inspect.isabstract(kind)} - set(CLASSES.values()) == set()


def test_every_term_and_family_is_listed_whether_public_or_made_by_a_recipe():
    for module in pkgutil.walk_packages(nn.__path__, "spatiotorch.nn."):
        importlib.import_module(module.name)
    kinds = [nn.Term, nn.Likelihood]
    for kind in kinds:
        kinds += [own for own in kind.__subclasses__() if own.__module__.startswith("spatiotorch.")]
    leaves = {kind for kind in kinds if not inspect.isabstract(kind) and not kind.__subclasses__()}
    assert leaves - set(CLASSES.values()) == {Sly}


class Sly(nn.Field):
    def design(self, table):
        return nn.Design(2 * super().design(table).matrix)


# Not even the name and the module of one of ours make it ours.
Sly.__name__, Sly.__module__ = "Field", nn.Field.__module__


def hooked():
    model = plain()
    model["fixed"].register_forward_hook(lambda module, given, result: 2 * result)
    return model


def patched():
    model = plain()
    model["boats"].start = lambda design, start: None
    return model


def own_prior():
    model = plain()
    model["boats"].sd.priors[None] = lambda value: -value
    return model


class OwnNormal(d.Normal):
    pass


def own_distribution():
    model = plain()
    model["boats"].sd.priors[None] = nn.priors.Reciprocal(OwnNormal(0.0, 9.0))
    return model


class OwnKernel(gpytorch.kernels.RBFKernel):
    pass


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: plain(Sly(nn.IID("vessel"))), "Sly"),
        (hooked, "hooked.*attached to its Fixed"),
        (patched, "patched.*attached to its Field"),
        (own_prior, "the prior .*own_prior"),
        (own_distribution, "the prior .*OwnNormal"),
        (lambda: plain(nn.GaussianProcess("x", gpytorch.kernels.ScaleKernel(OwnKernel()))), "OwnKernel"),
    ],
)
def test_code_is_named_and_must_be_given(make, named, tmp_path):
    fit = quiet_fit(make(), survey().head(30), max_steps=1, standard_errors=False)
    fit.save(tmp_path)
    with pytest.raises(st.InputError, match=rf"{named}.*needs its code.*load\(path, model\)"):
        st.load(tmp_path)
    assert st.load(tmp_path, make()).nll == fit.nll


def test_later_changes_to_an_argument_do_not_reach_the_file(tmp_path):
    matrix, levels = np.eye(4), ["Anne", "Björk", "Cleo", "Dora"]
    model = plain(nn.Field(nn.KnownPrecision("vessel", matrix, levels)))
    matrix[0, 0] = 50
    levels.reverse()
    fit = quiet_fit(model, survey())
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(st.load(tmp_path).predict(se=True), fit.predict(se=True), rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"make": "Popen", "arguments": {}}, "names the class 'Popen'"),
        ({"make": "gpytorch.Kernel", "arguments": {}}, "names the class"),
        ({"make": "IID", "arguments": {"nome": "a"}}, "is damaged.*nome"),
        ({"make": "Fixed", "arguments": {"formula": "open('a')"}}, "is damaged"),
        ({"make": "Field", "arguments": {"precision": {"made": 99}}}, "is damaged"),
        ({"make": "Field", "arguments": {"precision": {"prior": {"torch.kl_divergence": {}}}}}, "no prior"),
        ({"set": "", "name": "__class__", "value": 1}, "no setting"),
        ({"set": "terms.fixed", "name": "design", "value": 1}, "no setting"),
        ({"set": "", "name": "response", "value": None}, "is damaged"),
        ({"set": "terms.boats.precision", "name": "sd", "value": None}, "is damaged|not the model"),
        ({}, "is damaged"),
        (3, "is damaged"),
    ],
)
def test_an_edited_file_gets_a_clear_error(step, message, tmp_path):
    quiet_fit(plain(), survey(), max_steps=0, standard_errors=False).save(tmp_path)
    manifest = json.loads((tmp_path / "fit.json").read_text())
    manifest["content"]["model"]["steps"].append(step)
    (tmp_path / "fit.json").write_text(json.dumps(manifest | {"sha256": saving._checksum(manifest["content"])}))
    with pytest.raises(st.InputError, match=message):
        st.load(tmp_path)


def listed_priors():
    two, p = torch.tensor([0.7, 1.6]), gpytorch.priors
    for name in ("Normal", "LogNormal", "Cauchy", "Laplace", "Gumbel", "Gamma", "InverseGamma", "Beta", "Uniform"):
        yield getattr(d, name)(0.1, 1.7)
    for name in ("Kumaraswamy", "FisherSnedecor", "Pareto", "VonMises", "Weibull"):
        yield getattr(d, name)(0.2, 1.7)
    yield from (getattr(d, name)(0.6) for name in ("HalfNormal", "HalfCauchy", "Chi2", "Exponential"))
    yield from (d.StudentT(4.0, two, 2.0), d.Dirichlet(two), d.ContinuousBernoulli(0.3))
    yield d.MultivariateNormal(two, precision_matrix=torch.tensor([[2.0, 1.0], [1.0, 3.0]]))
    yield d.LowRankMultivariateNormal(two, two[:, None], two)
    yield d.MixtureSameFamily(d.Categorical(logits=two), d.Normal(two, two))
    yield d.TransformedDistribution(d.Normal(0.0, 1.0), [d.AffineTransform(0.5, 2.0), d.ExpTransform()])
    yield d.TransformedDistribution(d.Normal(0.0, 1.0), d.SigmoidTransform())
    yield from (getattr(p, f"{n}Prior")(0.1, 1.7) for n in ("Normal", "LogNormal", "Gamma", "Uniform", "SmoothedBox"))
    yield from (p.HalfNormalPrior(0.6), p.HalfCauchyPrior(0.6), p.HorseshoePrior(0.6))


@pytest.mark.parametrize("prior", list(listed_priors()), ids=lambda prior: type(prior).__name__)
def test_an_outside_prior_keeps_its_density(prior):
    value = torch.tensor([0.25, 0.75], dtype=torch.float64)
    again = saving_priors.unpack_prior(json.loads(json.dumps(saving_priors.pack_prior(as_prior(prior)))))
    assert type(again) is type(prior)
    torch.testing.assert_close(as_prior(again)(value), as_prior(prior)(value), rtol=1e-6, atol=1e-6)
    assert as_prior(prior)(value).isfinite().all()


def listed_kernels():
    k, c = gpytorch.kernels, gpytorch.constraints
    yield k.RBFKernel(
        ard_num_dims=2, lengthscale_constraint=c.GreaterThan(0.1, transform=torch.exp, inv_transform=None)
    )
    yield from (k.CosineKernel(active_dims=[1]), k.LinearKernel(), k.ConstantKernel(), k.PolynomialKernel(3))
    yield from (k.PiecewisePolynomialKernel(q=1), k.SpectralMixtureKernel(2, ard_num_dims=2))


@pytest.mark.parametrize("kernel", list(listed_kernels()), ids=lambda kernel: type(kernel).__name__)
def test_a_standard_kernel_keeps_its_covariance(kernel):
    table, arrays = survey().head(6), {}
    for raw in kernel.parameters():
        raw.data += 0.3
    model = plain(nn.GaussianProcess(["x", "y"], kernel)).setup(table)
    again = build_model(json.loads(json.dumps(pack_model(model, table, arrays)))["steps"], table, arrays)
    points = torch.tensor(table[["x", "y"]].to_numpy()) / 4
    torch.testing.assert_close(*(each["boats"].kernel.components(points, points) for each in (model, again)))
    assert type(kernel).__name__ in saving_kernels._KERNELS
