"""A fit on the stand-in device: what it asks of the device, and what goes wrong there."""

import os

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._pytree import tree_leaves

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.cli import device_check
from spatiotorch.errors import TooLargeError
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.linalg import Solver, available_memory, memory
from spatiotorch.memory import SHARERS
from tests.projects import command, fit_command, project, summary_of
from tests.stand_in import StandIn
from tests.surveys import quiet_fit, small_mesh, small_survey


class Doubled(nn.constraints.Constraint):
    def forward(self, raw):
        return 2 * raw

    def inverse(self, value):
        return value / 2


def survey_model(anisotropy=True):
    matern = nn.Matern(small_mesh(), anisotropy=anisotropy)
    terms = {"fixed": nn.Fixed("1 + depth"), "years": nn.Field(nn.Kronecker(nn.IID("year"), matern))}
    return nn.LatentModel("catch", nn.Tweedie(), terms)


def test_the_counts_of_a_small_fit():
    table = small_survey(rows=400)
    expected = quiet_fit(survey_model(False), table)
    with StandIn() as device:
        fit = st.fit(survey_model(False), table, device=device.device, progress=False)
    assert fit.nll == pytest.approx(expected.nll, abs=1e-7)
    torch.testing.assert_close(
        *(torch.tensor(f.parameters["se"].to_numpy()) for f in (fit, expected)), rtol=1e-3, atol=0
    )
    assert device.launches <= 12_000
    assert device.synchronisations + device.uploads <= 370


def test_an_inner_iteration_takes_one_read():
    with StandIn() as device:
        laplace = st.Laplace(survey_model(), small_survey()).to(device.device)
        reads = {}
        for step in (0.0, 0.001, 0.05):
            with torch.no_grad():
                laplace.model["years"].sd.raw += step
            device.reset()
            laplace()
            reads[laplace.engine.iterations] = device.synchronisations
            if not step:
                reads.clear()
    (few, least), (many, most) = sorted(reads.items())
    assert most - least <= many - few


@pytest.mark.parametrize("own_constraint", [False, True])
def test_values_from_the_host_have_the_device_s_derivatives(own_constraint):
    model, table = survey_model(), small_survey()
    model.setup(table)
    model["fixed"].coefficients.fix(0.3, 1)
    if own_constraint:
        model["years"].precision.base.inner.anisotropy.stretch.constraint = Doubled()

    def derivatives():
        field = model["years"].precision
        value = field.values().square().sum() + model["fixed"].coefficients.value.exp().sum()
        value = value + model.likelihood.kernel(*torch.rand(2, 5, generator=seed.manual_seed(0)).double().to(at)).sum()
        slopes = torch.autograd.grad(value, vector.tensors, create_graph=True)
        return (
            value.detach().cpu(),
            vector.gradient(value, retain_graph=True),
            vector.gradient(sum(map(torch.sum, slopes))),
        )

    with StandIn() as device:
        at, seed = device.device, torch.Generator()
        vector = ParameterVector(model.to(at))
        theta = vector.get() + 0.2
        vector.set(theta)
        expected = derivatives()
        with vector.on_host():
            vector.set(theta - 1)
            derivatives()
            device.reset()
            vector.set(theta)
            natural = [model.likelihood.power.value, model["years"].sd.value]
            assert (device.launches, device.uploads, device.synchronisations) == (1, 1, 0)
            torch.testing.assert_close(derivatives(), expected)
        torch.testing.assert_close(natural[0].cpu(), model.likelihood.power.value.cpu())


def test_a_full_device_is_a_clear_error_and_the_checkpoint_goes_on(tmp_path, monkeypatch):
    with StandIn(capacity=5000) as device, pytest.raises(TooLargeError, match='device="cpu"'):
        st.fit(survey_model(), small_survey(), device=device.device, progress=False)
    config, forward, calls = project(tmp_path), st.Laplace.forward, []

    def filling(laplace):
        calls.append(1)
        if len(calls) > 4:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return forward(laplace)

    with monkeypatch.context() as patch:
        patch.setattr(st.Laplace, "forward", filling)
        done = fit_command(config, tmp_path / "run")
    assert done.code == 2
    assert "--device cpu" in done.err
    assert any("checkpoint" in path.name for path in (tmp_path / "run").iterdir())
    assert fit_command(config, tmp_path / "run", "--resume", "--device", "cpu").code == 0
    assert summary_of(tmp_path / "run")["device"] == "cpu"


def test_workers_share_a_gpu_s_memory(monkeypatch):
    outcomes = st.run_many(lambda *_: os.environ["SPATIOTORCH_WORKERS_PER_GPU"], {"a": 1, "b": 2}, workers=2)
    assert {outcome.value for outcome in outcomes.values()} == {"2"}
    for name, value in {"mem_get_info": (900, 1000), "memory_reserved": 60, "memory_allocated": 50}.items():
        monkeypatch.setattr(memory.torch.cuda, name, lambda _, value=value: value)
    assert available_memory("cuda") == 910
    monkeypatch.setenv(SHARERS, "4")
    assert available_memory("cuda") == 200


@pytest.mark.parametrize("refit", [True, False])
def test_folds_go_to_the_device_that_is_asked_for(refit):
    model = nn.LatentModel(
        "count", nn.Poisson(), {"fixed": nn.Fixed("depth"), "space": nn.Field(nn.Matern(small_mesh()))}
    )
    fit = quiet_fit(model, small_survey())
    expected = st.cross_validate(fit, 2, refit=refit)
    with StandIn() as device:
        found = st.cross_validate(fit, 2, refit=refit, device=device.device)
        assert device.calls["linalg_cholesky_ex"]
    assert fit.model.device.type == "cpu"
    assert found.by_fold["log_density"].tolist() == pytest.approx(expected.by_fold["log_density"].tolist(), rel=1e-4)


def test_check_device_compares_every_type():
    with StandIn() as device:
        done = command("check-device", "--device", device.device, "--scale", 1)
    assert done.code == 0, done.out
    assert all(word in done.out for word in (*device_check.CASES, torch.__version__, "agrees with the CPU"))


def test_check_device_finds_a_device_that_computes_wrongly(monkeypatch):
    class Wrong(StandIn):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            is_spoilt = func is torch.ops.aten.log.default and not args[0].is_cpu
            return super().__torch_dispatch__(func, types, args, kwargs) if not is_spoilt else 1.001 * args[0].log()

    monkeypatch.setattr(device_check, "CASES", {"graphical": device_check.CASES["graphical"]})
    with Wrong() as device:
        done = command("check-device", "--device", device.device, "--scale", 1)
    assert done.code == 1
    assert "NOT agree" in done.out


def test_a_weighted_gaussian_fit_factors_no_more_often_on_a_device():
    table = small_survey(years=range(2000, 2008))
    model = nn.LatentModel(
        "size", nn.Gaussian(), {"fixed": nn.Fixed("depth"), "year": nn.Field(nn.IID("year"))}, weights="effort"
    )
    with StandIn() as device:
        fit = st.fit(model, table, device=device.device, progress=False)
    assert fit.record.factorizations <= quiet_fit(model, table).record.factorizations + 1


def test_the_memory_that_is_checked_covers_the_peak():
    class Measuring(StandIn):
        held, peak = {}, 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = super().__torch_dispatch__(func, types, args, kwargs)
            for tensor in tree_leaves(result):
                if hasattr(tensor, "held"):
                    storage = tensor.held.untyped_storage()
                    self.held[StorageWeakRef(storage)] = storage.nbytes()
            self.held = {key: size for key, size in self.held.items() if not key.expired()}
            self.peak = max(self.peak, sum(self.held.values()))
            return result

    model = nn.LatentModel(
        "count", nn.Poisson(), {"years": nn.Field(nn.Kronecker(nn.AR1("year"), nn.Matern(small_mesh())))}
    )
    precision = model.setup(small_survey(years=range(2000, 2060)))["years"].precision
    solver, values = Solver(precision.pattern), precision.values().detach()
    with Measuring() as device:
        factors = [solver.factor(values.to(device.device)) for _ in range(3)]
        factors[-1].selected_inverse()
    assert 0.4 * solver._for_devices[1] < device.peak <= solver._for_devices[1]
