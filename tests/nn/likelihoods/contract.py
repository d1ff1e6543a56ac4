"""The checks that every family inherits, beyond the public ones. A subclass gives `make` and, from SciPy, `oracle`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.testing import LikelihoodContract
from tests.stand_in import StandIn


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


def started(likelihood, **values):
    for name, value in values.items():
        getattr(likelihood, name).start(value)
    return likelihood


def slopes(output, inputs):
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return torch.autograd.grad(output, inputs, materialize_grads=True, create_graph=True)


class FamilyContract(LikelihoodContract):
    trials = None
    tolerance = 1e-9

    def make(self):
        raise NotImplementedError

    def oracle(self, y, eta):
        """The log density and the cdf, from NumPy arrays."""
        raise NotImplementedError

    @property
    def outcomes(self):
        return None if self.trials is None else range(int(self.trials) + 1)

    def extra(self, rows):
        return {} if self.trials is None else {"trials": torch.full((rows,), self.trials, dtype=torch.float64)}

    def predictors(self, *shape):
        k = len(self.make().predictors)
        eta = torch.randn(*shape, k, dtype=torch.float64, generator=seeded(2))
        return eta[..., 0] if k == 1 else eta

    def problem(self, rows=40):
        family, eta, extra = self.make(), self.predictors(rows), self.extra(rows)
        return family, family.sample(eta, seeded(), **extra), eta, extra

    def test_density_and_cdf_equal_scipy(self):
        family, y, eta, extra = self.problem()
        log_density, cdf = self.oracle(y.numpy(), eta.numpy())
        assert_close(family.log_prob(y, eta, **extra), tensor(log_density), rtol=1e-11, atol=1e-11)
        parts = family.kernel(y, eta, **extra) + family.normaliser(y, **extra)
        assert_close(parts, tensor(log_density), rtol=1e-11, atol=1e-11)
        assert_close(family.cdf(y, eta, **extra), tensor(cdf), rtol=1e-10, atol=1e-12)

    @torch.no_grad()
    def test_cdf_jumps_by_the_mass(self):
        family, y, eta, extra = self.problem()
        has_mass = (y == 0) | (family.support is Support.COUNT)
        jump = family.cdf(y, eta, **extra) - family.cdf_below(y, eta, **extra)
        assert_close(jump, has_mass * family.log_prob(y, eta, **extra).exp(), rtol=1e-9, atol=1e-13)
        assert_close(family.cdf(torch.full_like(y, -1e30), eta, **extra), torch.zeros_like(y))
        assert_close(family.cdf(torch.full_like(y, 1e30), eta, **extra), torch.ones_like(y))

    def test_draws_have_uniform_randomised_quantiles(self):
        family, y, eta, extra = self.problem(rows=10_000)
        below, at_most = family.cdf_below(y, eta, **extra), family.cdf(y, eta, **extra)
        quantiles = below + (at_most - below) * torch.rand(len(y), dtype=torch.float64, generator=seeded(3))
        # Kolmogorov's limit at the 0.1% level.
        assert (quantiles.sort().values - torch.linspace(0, 1, len(y))).abs().max() < 1.95 / len(y) ** 0.5
        assert torch.equal(y, family.sample(eta, seeded(), **extra))
        assert not y.requires_grad
        family.check(pd.DataFrame({"y": y}), "y", y.numpy(), extra)

    @pytest.mark.parametrize("stretch", [1.0, 4.0])
    def test_derivatives_and_their_own_gradients_equal_autograd(self, stretch):
        family, y, eta, extra = self.problem()
        eta = (stretch * eta).requires_grad_()
        inputs = [eta, *family.parameters()]
        ours, automatic = family.derivatives(y, eta, **extra), Likelihood.derivatives(family, y, eta, **extra)
        for got, expected in zip(ours, automatic, strict=True):
            assert_close(got, expected, rtol=1e-9, atol=1e-10)
            assert_close(slopes(got.sum(), inputs), slopes(expected.sum(), inputs), rtol=1e-8, atol=1e-9)
        with torch.no_grad():
            plain = family.derivatives(y, eta, **extra)
        assert_close(plain, ours)
        assert not any(part.requires_grad for part in plain)
        if len(family.predictors) == 2:
            assert family.separable == (not ours[1][:, 0, 1].any())

    def test_gradients_equal_finite_differences(self):
        family, y, eta, extra = self.problem(rows=6)

        # gradcheck moves the parameters in place, so the family sees each step.
        def outputs(eta, *_):
            values = [family.log_prob(y, eta, **extra), *family.derivatives(y, eta, **extra), family.mean(eta, **extra)]
            return torch.cat([value.flatten() for value in values])

        inputs = [eta.requires_grad_(), *(p.raw for p in family.children() if p.free)]
        assert torch.autograd.gradcheck(outputs, inputs, atol=1e-7, rtol=1e-6, fast_mode=True)
        assert torch.autograd.gradgradcheck(
            lambda eta, *_: family.log_prob(y, eta, **extra), inputs, atol=1e-7, rtol=1e-6, fast_mode=True
        )

    @pytest.mark.parametrize("size", [30.0, 60.0])
    def test_extreme_predictors_give_finite_values_and_gradients(self, size):
        family, y, eta, extra = self.problem(rows=80)
        eta = (size * torch.randn(eta.shape, dtype=torch.float64, generator=seeded(4)).sign()).requires_grad_()
        for value in (family.log_prob(y, eta, **extra), *family.derivatives(y, eta, **extra)):
            assert value.isfinite().all()
            assert all(slope.isfinite().all() for slope in slopes(value.sum(), [eta, *family.parameters()]))
        _, curvature = family.derivatives(y, eta, **extra)
        with torch.no_grad():
            step = 1e-4 * torch.ones_like(eta)
            up, down = (family.derivatives(y, eta + h, **extra)[0] for h in (step, -step))
        along = curvature if curvature.dim() == 1 else curvature.sum(-1)
        assert ((along - (up - down) / 2e-4).abs() <= 1e-6 * (1 + along.abs() + up.abs())).all()

    def test_leading_dimensions_broadcast(self):
        family, y, _, extra = self.problem(rows=5)
        eta = self.predictors(2, 3, 5)
        for method in (family.log_prob, family.kernel, family.cdf, family.cdf_below):
            assert_close(method(y, eta, **extra)[1, 2], method(y, eta[1, 2], **extra))
        for method in (family.mean, family.variance, family.density):
            assert_close(method(eta, **extra)[1, 2], method(eta[1, 2], **extra))
        assert family.sample(eta, seeded(), **extra).shape == (2, 3, 5)
        assert family.density(eta).shape == (2, 3, 5)

    def test_start_is_on_the_scale_of_the_data(self):
        family, y, eta, extra = self.problem(rows=400)
        fresh = type(family)()
        rough = fresh.start(y, **extra)
        assert rough.shape == eta.shape
        assert not rough.requires_grad
        assert fresh.log_prob(y, rough, **extra).isfinite().all()
        assert 0.3 < fresh.mean(rough, **extra).abs().mean() / y.abs().mean() < 3
        assert 0.3 < fresh.predictor_scale(y, **extra) < 3

    def test_start_copes_with_uninformative_data(self):
        family, y, _, _ = self.problem()
        cases = [y[:1], y.max().repeat(4)]
        if family.support._contains(np.zeros(1)).all():
            cases.append(torch.zeros(4, dtype=torch.float64))
        for case in cases:
            fresh, extra = type(family)(), self.extra(len(case))
            assert fresh.log_prob(case, fresh.start(case, **extra), **extra).isfinite().all()
            assert fresh.predictor_scale(case, **extra) > 0

    def test_start_keeps_what_the_user_chose(self):
        family, y, _, extra = self.problem()
        before = [p.value.item() for p in family.children()]
        family.start(y, **extra)
        assert [p.value.item() for p in family.children()] == pytest.approx(before, rel=1e-12)

    def test_a_missing_response_is_refused(self):
        family, y, _, extra = self.problem()
        y[7] = torch.nan
        with pytest.raises(InputError, match=r"'catch'.*nan in 1 row.*\b7\b.*missing"):
            family.check(pd.DataFrame({"catch": y}), "catch", y.numpy(), extra)

    def test_survives_pickling_after_use(self):
        family, y, eta, extra = self.problem()
        expected = family.log_prob(y, eta, **extra)
        assert torch.equal(pickle.loads(pickle.dumps(family)).log_prob(y, eta, **extra), expected)

    def test_runs_on_another_device_and_the_inner_loop_never_waits(self):
        family, y, eta, extra = self.problem(rows=8)
        expected = [family.log_prob(y, eta, **extra).detach(), family.cdf_below(y, eta, **extra)]
        with StandIn() as stand_in:
            moved = self.make().to(stand_in.device)
            y, eta = y.to(stand_in.device), eta.to(stand_in.device)
            extra = {name: values.to(stand_in.device) for name, values in extra.items()}
            stand_in.reset()
            moved.kernel(y, eta, **extra)
            moved.derivatives(y, eta, **extra)
            assert stand_in.synchronisations == 0
            got = [moved.log_prob(y, eta, **extra).detach().cpu(), moved.cdf_below(y, eta, **extra).cpu()]
            assert moved.start(y, **extra).device == stand_in.device
        assert_close(got, expected)
