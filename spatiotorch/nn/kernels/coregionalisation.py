"""The linear model of coregionalisation (Gelfand et al. 2004) as a GPyTorch kernel:

    k((x, j), (x', k)) = Σ_l L[j, l] L[k, l] c_l(x, x'),

where L Lᵀ is the covariance among species and c_l is the base kernel with the l-th row of each of its parameters.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, cast, final

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.kernels.bounds import constraint_from
from spatiotorch.nn.kernels.inputs import length_scales
from spatiotorch.nn.kernels.kernel_priors import EntryPrior, JointPriors, KernelPrior, take_priors
from spatiotorch.nn.kernels.library import Kernel, gpytorch
from spatiotorch.nn.kernels.species import SpeciesCovariance
from spatiotorch.nn.parameter import Parameter


@final
class Coregionalisation(Kernel):
    """The last column of its input is the species' number, from 0, and the others go to the base kernel.

    Args:
        base: any GPyTorch kernel without a batch shape. Its values are every component's starting values, and its
            constraints and priors hold for each. Any torch layers in it are shared by the components, and get inputs
            of shape (components, rows, inputs).
        species: the names of species that are all correlated, or a covariance among species.
        inputs: names for the base kernel's inputs.

    Attributes:
        shape: the base kernel's parameters on their natural scale, such as `length_scale`, a row for each component.
    """

    def __init__(
        self, base: Kernel, species: Sequence[str] | SpeciesCovariance, inputs: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        if not isinstance(base, gpytorch.kernels.Kernel) or len(base.batch_shape):
            raise InputError(f"The kernel must be a name, or a GPyTorch kernel without a batch shape, not {base!r}.")
        self.shape = cast(dict[str, Parameter], torch.nn.ModuleDict())
        self.species = species if isinstance(species, SpeciesCovariance) else SpeciesCovariance(species, True)
        self.base = copy.deepcopy(base).double()
        self._lent: list[tuple[str, str, str]] = []
        priors = take_priors(self.base)
        for path, module in list(self.base.named_modules()):
            if isinstance(module, gpytorch.Module):
                for name, raw in list(module.named_parameters(recurse=False)):
                    self._adopt(path, module, name, raw, inputs)
            if isinstance(module, gpytorch.kernels.Kernel):
                module.batch_shape = torch.Size([self.species.rank])
        self._keep(priors)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        loadings = self.species.loadings()
        left, right = (loadings[x[..., -1].long()].mT for x in (x1, x2))
        components = self.components(x1[..., None, :, :-1], x2[..., None, :, :-1], diag=diag)
        if diag:
            return (left * components * right).sum(-2)
        return (left[..., None] * components * right[..., None, :]).sum(-3)

    def named_sub_kernels(self) -> Iterator[tuple[str, Kernel]]:
        # GPyTorch would take the base kernel's batch of components, which are added up, for this kernel's own.
        return iter(())

    def components(self, x1: Tensor, x2: Tensor, *, diag: bool = False) -> Tensor:
        """Every c_l, shape (components, n1, n2), for inputs of shape (n, inputs) or (components, n, inputs)."""
        x1, x2 = (x.expand(*x.shape[:-3], self.species.rank, *x.shape[-2:]) for x in (x1, x2))
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return torch.func.functional_call(self.base, self.base_values(), (x1, x2), {"diag": diag}).to_dense()

    def base_values(self) -> dict[str, Tensor]:
        """Our parameters' values, by the names and in the shapes of the base kernel's buffers."""
        names = {f"{path}.{name}".lstrip("."): key for path, name, key in self._lent}
        return {name: self.shape[key].value.reshape(self.base.get_buffer(name).shape) for name, key in names.items()}

    def _keep(self, priors: Sequence[KernelPrior]) -> None:
        """A prior of one parameter becomes that parameter's, as if it were given by name. Any other is a joint one."""
        ours = {f"{path}.{name}".lstrip("."): self.shape[key] for path, name, key in self._lent}
        for prior in priors:
            for name in prior.uses & ours.keys():
                ours[name].priors.clear()
        joint = []
        for prior in priors:
            parameter = ours.get(prior.of)
            if parameter is None or parameter.priors:
                joint.append(prior)
            else:
                parameter.priors[None] = EntryPrior(prior.density, self.base.get_buffer(prior.of).shape)
        if joint:
            self.joint_priors = JointPriors(self, joint)

    def _adopt(self, path: str, module: Any, name: str, raw: Tensor, inputs: Sequence[str] | None) -> None:
        """Turn one of the base kernel's raw parameters into a buffer that a natural-scale parameter of ours fills."""
        bounds = module._constraints.get(f"{name}_constraint")
        value = (raw if bounds is None else bounds.transform(raw)).detach()
        constraint = constraint_from(bounds, value, is_positive=name == "raw_lengthscale")
        if bounds is not None:
            module.register_constraint(name, gpytorch.constraints.Positive(transform=None))
        delattr(module, name)
        module.register_buffer(name, value.expand(self.species.rank, *value.shape).clone(), persistent=False)

        stem = name.removeprefix("raw_").replace("lengthscale", "length_scale")
        repeats = sum(own == name for _, own, _ in self._lent)
        key = f"{stem}_{repeats + 1}" if repeats else stem
        by_input = inputs is not None and value.dim() == 2 and value.numel() == len(inputs)
        axes = [inputs] if by_input else [[str(i) for i in range(value.numel())]] if value.numel() > 1 else []
        labels = self.species.for_components(*axes)
        start = value.reshape(-1 if axes else ())
        # Under an upper bound alone, GPyTorch may start a length-scale below zero.
        start = torch.where(constraint.inverse(start).isfinite(), start, constraint(torch.zeros_like(start)))
        if (
            stem == "length_scale"
            and isinstance(constraint, Open)
            and (constraint.lower, constraint.upper) == (0, math.inf)
        ):
            parameter = length_scales(labels, start)
        else:
            parameter = Parameter(start.expand([len(axis) for axis in labels]).clone(), constraint, labels=labels)
        if not raw.requires_grad:
            parameter.fix(parameter.value.detach())
        self.shape[key] = parameter
        self._lent.append((path, name, key))
