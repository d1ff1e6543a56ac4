"""Keeping what was done to a model before its set-up, which makes some parameters and gives others their shape."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError
from spatiotorch.nn.parameter import Module, Parameter


@contextmanager
def keeping_parameters(model: torch.nn.Module) -> Iterator[None]:
    """A parameter that is made again meanwhile keeps its tensor, which an optimiser may hold, and its priors.

    One that is new inside a frozen module is frozen too.
    """
    before = {path: module for path, module in model.named_modules() if isinstance(module, Parameter)}
    known = {id(module.raw): module.raw for module in before.values()}
    yield
    honour = conventions() > 1
    after = {path: module for path, module in model.named_modules() if isinstance(module, Parameter)}
    in_use = {id(module.raw) for module in after.values()}
    for path, new in after.items():
        old = before.get(path)
        if old is None or id(new.raw) in known or id(old.raw) in in_use:
            continue
        old.raw.data, old.raw.grad = new.raw.data, None
        old.raw.requires_grad_(new.raw.requires_grad and (old.raw.requires_grad or not honour))
        new.raw = old.raw
        if honour:
            new.priors.update(old.priors)
    for module in model.modules():
        if honour and isinstance(module, Module) and module._frozen:
            for part in module.modules():
                if isinstance(part, Parameter) and id(part.raw) not in known:
                    part.raw.requires_grad_(False)


def refuse_early_optimiser(model: torch.nn.Module, early: list[torch.nn.Parameter]) -> None:
    """Fail if an optimiser was given all of the parameters `early`, and the set-up has since made more."""
    known, trained = set(map(id, early)), {id(tensor) for tensor in early if tensor.requires_grad}
    late = [name for name, tensor in model.named_parameters() if id(tensor) not in known and tensor.requires_grad]
    if not (late and trained):
        return
    # A tensor does not know its optimiser, and to refuse every model whose parameters were counted would be wrong.
    for item in gc.get_objects():
        if issubclass(type(item), torch.optim.Optimizer):
            held = {id(tensor) for group in getattr(item, "param_groups", ()) for tensor in group["params"]}
            if trained <= held:
                raise InputError(
                    f"The optimiser was made before the model saw its data, so it lacks '{late[0]}', which the data "
                    "shape. Make it from `parameters()` after `model.setup(table)` or `Laplace(model, table)`."
                )
