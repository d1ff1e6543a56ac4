"""The Laplace approximation by dense algebra and autograd alone, as the engine's oracle."""

import math

import torch


def dense_precision(term):
    return term.precision.pattern.to_dense(term.precision.values())


def dense_projection(term, table):
    return torch.tensor(term.precision.project(table).toarray())


def normal_cost(precision, x):
    """Minus the log density of x under N(0, precision⁻¹)."""
    return (x @ precision @ x - torch.logdet(precision) + len(x) * math.log(2 * math.pi)) / 2


def dense_laplace(joint, start):
    """The negative log marginal likelihood, the mode and the Hessian of a negative log joint density."""
    u = start.detach().clone()
    for _ in range(100):
        gradient = torch.autograd.functional.jacobian(joint, u)
        hessian = torch.autograd.functional.hessian(joint, u, vectorize=True)
        values, axes = torch.linalg.eigh(hessian)
        step = axes @ (axes.T @ gradient / values.abs())
        if gradient @ step < 1e-20:
            nll = joint(u).detach() + (torch.logdet(hessian) - len(u) * math.log(2 * math.pi)) / 2
            return float(nll), u, hessian
        while not joint(u - step) <= joint(u) + 1e-9:
            step = step / 2
        u = u - step
    raise AssertionError("the oracle did not converge")
