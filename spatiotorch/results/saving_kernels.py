"""GPyTorch's standard kernels as data: each one's settings, constraints, priors and values.

GPyTorch takes seconds to import, so only a model that has such a kernel imports it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from spatiotorch.results.saving_classes import NeedsCodeError, full_name

PREFIX = "gpytorch."

_SHARED = ("ard_num_dims", "active_dims")
# Each kernel's arguments, which it also has as attributes.
_KERNELS = {
    **dict.fromkeys(["RBFKernel", "RQKernel", "PeriodicKernel", "CosineKernel", "LinearKernel"], _SHARED),
    **dict.fromkeys(["AdditiveKernel", "ProductKernel"], ("kernels",)),
    "ConstantKernel": ("active_dims",),
    "MaternKernel": ("nu", *_SHARED),
    "PiecewisePolynomialKernel": ("q", *_SHARED),
    "PolynomialKernel": ("power", *_SHARED),
    "ScaleKernel": ("base_kernel", *_SHARED),
    "SpectralMixtureKernel": ("num_mixtures", *_SHARED),
}
_BOUNDS = {
    "Interval": ("lower_bound", "upper_bound"),
    "GreaterThan": ("lower_bound",),
    "LessThan": ("upper_bound",),
    "Positive": (),
}
_TRANSFORMS = {"exp": torch.exp, "sigmoid": torch.sigmoid, "softplus": torch.nn.functional.softplus, "none": None}


def kernel_call(item: Any) -> tuple[str, dict[str, Any]] | None:
    """The name of a listed kernel or constraint, and the arguments with which `kernel_maker` makes it again."""
    name = type(item).__name__
    if not type(item).__module__.startswith(PREFIX) or _class(name) is not type(item):
        return None
    if name in _BOUNDS:
        return PREFIX + name, {"transform": _transform_name(item), **{key: getattr(item, key) for key in _BOUNDS[name]}}
    settings = {key: value for key in _KERNELS[name] if (value := getattr(item, key)) is not None}
    if "kernels" in settings:
        settings["kernels"] = list(item.kernels)
    if settings.get("active_dims") is not None:
        settings["active_dims"] = item.active_dims.reshape(-1).tolist()
    own = dict(item.named_parameters(recurse=False))
    return PREFIX + name, {
        "settings": settings,
        "values": {key: raw.detach() for key, raw in own.items()},
        "frozen": [key for key, raw in own.items() if not raw.requires_grad],
        "constraints": {key: getattr(item, f"{key}_constraint") for key in own if f"{key}_constraint" in item._modules},
        "priors": {_subject(item, key, closure): prior for key, (prior, closure, _) in item._priors.items()},
    }


def kernel_maker(label: str) -> Callable[..., Any] | None:
    name = label.removeprefix(PREFIX)
    if not label.startswith(PREFIX) or (kind := _class(name)) is None:
        return None
    return partial(_constraint if name in _BOUNDS else _kernel, kind)


def _class(name: str) -> Any:
    if name not in _KERNELS and name not in _BOUNDS:
        return None
    from spatiotorch.nn.kernels.library import gpytorch

    return getattr(gpytorch.constraints if name in _BOUNDS else gpytorch.kernels, name)


def _transform_name(constraint: Any) -> str:
    transform = constraint._transform
    if type(transform) is torch.nn.Softplus and (transform.beta, transform.threshold) == (1, 20):
        return "softplus"
    for name, known in _TRANSFORMS.items():
        if transform is known:
            return name
    raise NeedsCodeError(f"a kernel's constraint with the transform {full_name(transform)}")


def _subject(kernel: Any, name: str, closure: Any) -> str:
    """The value, such as "lengthscale", that a kernel's prior is for."""
    if isinstance(closure, partial) and closure.func is _value_of:
        return str(closure.args[0])
    if getattr(closure, "__module__", "").startswith(PREFIX):
        values = [key.removeprefix("raw_") for key in kernel._parameters]
        matches = [key for key in values if torch.equal(getattr(kernel, key), closure(kernel))]
        if len(matches := [key for key in matches if name == f"{key}_prior"] or matches) == 1:
            return matches[0]
    raise NeedsCodeError(f"the kernel's prior '{name}' on a function of its values")


def _constraint(kind: Any, /, transform: str, **bounds: torch.Tensor) -> Any:
    constraint = kind(**bounds, transform=_TRANSFORMS[transform], inv_transform=None).double()
    # GPyTorch rounds bounds to torch's default type.
    for name, bound in bounds.items():
        constraint.get_buffer(name).copy_(bound)
    return constraint


def _kernel(
    kind: Any,
    /,
    settings: dict[str, Any],
    values: dict[str, torch.Tensor],
    frozen: list[str],
    constraints: dict[str, Any],
    priors: dict[str, Any],
) -> Any:
    settings = dict(settings)
    kernel = kind(*settings.pop("kernels", ()), **settings).double()
    for name, constraint in constraints.items():
        kernel.register_constraint(name, constraint)
    for name, value in values.items():
        kernel.get_parameter(name).requires_grad_(name not in frozen).data = value.double()
    for name, prior in priors.items():
        if f"raw_{name}" not in values:
            raise LookupError(f"the kernel has no value '{name}'")
        kernel.register_prior(f"{name}_prior", prior, partial(_value_of, name))
    return kernel


def _value_of(name: str, kernel: Any) -> Any:
    return getattr(kernel, name)
