"""Ordinary torch layers in a user's module: they are float32 by default, and some act differently while training."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.dropout import _DropoutNd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing

_LOWER = (torch.float32, torch.float16, torch.bfloat16)


def cast_layers(model: torch.nn.Module) -> None:
    """Cast each module that has a parameter of a lower precision to float64, in place and without loss."""
    for module in model.modules():
        statistics = module.buffers(recurse=False) if isinstance(module, _NormBase) else ()
        if any(tensor.dtype in _LOWER for tensor in (*module.parameters(recurse=False), *statistics)):
            module.double()


@contextmanager
def explaining_float32() -> Iterator[None]:
    """Torch's complaint about mixed precisions, with the remedy."""
    try:
        yield
    except RuntimeError as error:
        text = str(error)
        if not (("Float" in text and "Double" in text) or "mixed dtype" in text or "float != double" in text):
            raise
        raise InputError(
            f"A module of the model mixes float32 and float64 ({text.splitlines()[0]}). A fit needs float64, and has "
            "cast the layers to it. Make the module's own tensors float64 too, and remove any .float()."
        ) from error


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Evaluation mode for a while, so that a look at the starting values changes no running statistics."""
    training = [module for module in model.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def set_evaluation_mode(model: torch.nn.Module) -> None:
    """A likelihood must be the same at every call, and a row's prediction must not depend on the other rows."""
    random, batched = [], []
    for path, module in model.named_modules():
        if isinstance(module, _BatchNorm) and module.running_mean is None:
            raise InputError(
                f"'{path}' normalises by the rows that it is given, so a prediction would depend on the other rows "
                "of its table. Use track_running_stats=True, or LayerNorm."
            )
        if module.training and isinstance(module, _DropoutNd) and module.p > 0:
            random.append(f"'{path}'")
        if module.training and isinstance(module, _BatchNorm):
            batched.append(f"'{path}'")
    model.eval()
    notes = []
    if random:
        notes.append(f"Dropout is off in {listing(random)}: a random likelihood has no optimum. Use priors instead.")
    if batched:
        notes.append(
            f"Batch normalisation keeps its running statistics in {listing(batched)}, and learns none from the rows: "
            "a prediction would depend on the other rows of its table."
        )
    if notes:
        message = f"The model is fitted in evaluation mode. {' '.join(notes)} Call .eval() on it to accept this."
        warnings.warn(message, SpatiotorchWarning, stacklevel=3)
