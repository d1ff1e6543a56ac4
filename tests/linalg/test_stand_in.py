import copy

import numpy as np
import pytest
import torch

from tests.stand_in import StandIn


def test_it_refuses_what_cuda_refuses():
    with StandIn() as stand_in:
        x = torch.ones(3, device=stand_in.device)
        for mixed in (lambda: x + torch.ones(3), lambda: torch.zeros(()).add_(x[0]), lambda: torch.ones(3)[x.long()]):
            with pytest.raises(RuntimeError, match="same device"):
                mixed()
        with pytest.raises(RuntimeError, match="generator"):
            torch.randn(3, device=x.device, generator=torch.Generator())
        for convert in (x.numpy, lambda: np.asarray(x)):
            with pytest.raises(TypeError, match="numpy"):
                convert()
        assert (x * torch.tensor(2.0))[torch.tensor([0, 2])].tolist() == [2, 2]


def test_tensors_are_made_and_changed_as_on_any_device():
    with StandIn() as stand_in:
        x = torch.tensor([1.0, 2.0, 3.0], device=stand_in.device)
        x[0] = 5.0
        x[1:].mul_(2)
        x[[2]] += x.new_tensor([1.0]) + torch.as_tensor(np.ones(1, np.float32), device=x.device)
        assert x.device == stand_in.device
        assert x.unsqueeze_(0).shape == (1, 3)
        assert x.tolist() == [[5, 4, 8]]
        x.data = torch.arange(2.0, device=x.device)
        assert x.tolist() == [0, 1]


def test_it_counts_operations_waits_and_copies():
    with StandIn() as stand_in:
        x = torch.ones(6, device=stand_in.device)
        stand_in.reset()
        total = x.view(2, 3).exp().sum()
        torch.ones(4).exp()
        assert (stand_in.operations, stand_in.synchronisations) == (2, 0)
        total.item(), bool(total), x[x > 0], x.cpu(), torch.empty(2).copy_(x[:2])
        assert (stand_in.synchronisations, stand_in.host_copies) == (5, [6, 2])


def train(model, device):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    model.to(device)
    x = torch.linspace(-1, 1, 12, dtype=torch.float64, device=device).view(4, 3)
    for _ in range(3):
        optimiser.zero_grad()
        y = model(x)
        torch.linalg.cholesky(y.T @ y + torch.eye(2, device=device)).diagonal().log().sum().backward()
        optimiser.step()
    return copy.deepcopy(model).cpu().state_dict()


def test_a_module_trains_as_on_the_cpu_which_is_left_unspoilt():
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2), torch.nn.Tanh()).double()
    before = train(copy.deepcopy(model), "cpu")
    with StandIn() as stand_in:
        moved = train(copy.deepcopy(model), stand_in.device)
    assert stand_in.calls["tanh_backward"] == 3
    torch.testing.assert_close(moved, before)
    assert not torch.accelerator.is_available() or torch.cuda.is_available() or torch.backends.mps.is_available()
    with torch.random.fork_rng():
        torch.testing.assert_close(train(model, "cpu"), before)
