import threading

import numpy as np
import pytest
import torch

from spatiotorch import Laplace, nn
from spatiotorch.linalg import subtree_threads
from spatiotorch.training.optim.objective import Objective
from tests.laplace.cases import MODELS, make_case
from tests.surveys import quiet_fit, small_model, small_survey

pytestmark = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="this torch has no OpenMP")


@pytest.fixture
def three_threads(monkeypatch):
    # Threads even for these small matrices.
    monkeypatch.setattr(subtree_threads, "_LEAST_FLOPS", 0.0)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


class Watched(nn.Offset):
    """Calls `WATCH` whenever the model is evaluated."""

    WATCH = None

    def forward(self, design, reads):
        Watched.WATCH()
        return super().forward(design, reads)


def watched_model(monkeypatch, watch):
    monkeypatch.setattr(Watched, "WATCH", watch)
    model = small_model()
    terms = {slot.name: slot.term for slot in model.slots} | {"offset": Watched("log(effort)")}
    return nn.LatentModel("count", model.likelihood, terms)


@pytest.mark.parametrize("name", MODELS)
def test_the_gradients_are_those_of_one_thread(name, three_threads):
    case = make_case(name)
    objective = Objective(Laplace(case.model, case.table))
    origin = objective.evaluate(objective.vector.get().numpy(), None)
    thetas = origin.theta + np.random.default_rng(0).normal(0, 0.05, (6, len(origin.theta)))
    alone = [objective.evaluate(theta, origin).gradient for theta in thetas]
    with objective.working():
        together = objective.gradients(thetas, origin, origin.tolerance)
    np.testing.assert_allclose(together, alone, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(objective.vector.get(), origin.theta)


def test_a_fit_uses_the_threads_and_gives_the_same_numbers(three_threads, monkeypatch):
    seen = set()
    model = watched_model(monkeypatch, lambda: seen.add((threading.get_ident(), torch.get_num_threads())))
    together = quiet_fit(model, small_survey())
    others = {threads for ident, threads in seen if ident != threading.get_ident()}
    assert others == {1}
    assert torch.get_num_threads() == 3
    torch.set_num_threads(1)
    alone = quiet_fit(model, small_survey())
    assert together.record.factorizations == alone.record.factorizations
    columns = ["estimate", "se"]
    np.testing.assert_allclose(together.parameters[columns], alone.parameters[columns], rtol=1e-6)


def test_an_error_on_another_thread_reaches_the_caller(three_threads, monkeypatch):
    def refuse_elsewhere():
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError("in a user's term")

    with pytest.raises(ZeroDivisionError, match="user's term"):
        quiet_fit(watched_model(monkeypatch, refuse_elsewhere), small_survey())
    assert torch.get_num_threads() == 3
