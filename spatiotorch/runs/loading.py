"""Loading a saved fit: build the model again, give it the saved values, and prove that it is the same model."""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors import SafetensorError

from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.conventions import under_conventions
from spatiotorch.errors import InputError, NumericalError, SpatiotorchWarning, TooLargeError
from spatiotorch.flags import require_flags
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.model import LatentModel
from spatiotorch.results import saving
from spatiotorch.results.fit import Fit
from spatiotorch.results.record import Check, Record
from spatiotorch.results.saving_model import UnknownClassError, build_model
from spatiotorch.results.saving_priors import restore_priors
from spatiotorch.results.saving_tables import Arrays, unpack_table
from spatiotorch.runs.folder import CHECKPOINT, MODEL
from spatiotorch.training.fitting import resolve_device

_BUILD_AGAIN = "Build the same model again, and call spatiotorch.load(path, model)."


def load(
    path: str | os.PathLike[str],
    model: LatentModel | None = None,
    *,
    allow_code: bool = False,
    device: str | torch.device = "auto",
) -> Fit:
    """The fit in a run's folder, or in one that `Fit.save` wrote. It needs none of the original files.

    Args:
        model: for a model with a class or function of your own, the same model built again. It is copied.
        allow_code: let a run of `type: module` run the saved copy of its Python file. Nothing else runs code.
    """
    require_flags(allow_code=allow_code)
    if model is not None and not isinstance(model, LatentModel):
        raise InputError(f"`model` must be an nn.LatentModel, not a {type(model).__name__}.")
    return _load(Path(path).expanduser(), model, allow_code, device)


def saved_folder(path: Path) -> Path:
    found = [folder for folder in (path, path / MODEL) if os.path.exists(folder / saving.MANIFEST)]
    if len(found) > 1:
        raise InputError(
            f"{path} holds two fits: one of its own, and one in {path / MODEL}. Name that folder for the second, or "
            f"move {saving.MANIFEST} and {saving.ARRAYS.format('*')} to a folder of their own."
        )
    if found:
        return found[0]
    if os.path.exists(path / CHECKPOINT):
        raise InputError(f"The fit in {path} has not finished. Run its `spatiotorch fit` again with --resume.")
    for folder in (path, path / MODEL):
        if os.path.isdir(folder) and any(folder.glob(saving.ARRAYS.format("*"))):
            raise saving.damaged(folder, f"{saving.MANIFEST} is missing")
    problem = "holds no saved fit" if os.path.exists(path) else "does not exist"
    raise InputError(f"{path} {problem}. Give the folder that `spatiotorch fit --out` or `Fit.save` wrote.")


def _load(path: Path, model: LatentModel | None, allow_code: bool, device: Any) -> Fit:
    folder, device = saved_folder(path), resolve_device(device)
    content = saving.read_manifest(folder)
    with _reading(folder):
        arrays = saving.read_arrays(folder, content)
        table = unpack_table(content["table"], arrays)
        origin = None if content["origin"] is None else saving.unpack_origin(content["origin"], table, arrays)
        state, latent = ({k: torch.tensor(arrays[at]) for k, at in content[p].items()} for p in ("state", "latent"))
        root = torch.tensor(arrays[content["root"]])
        record = Record(**content["record"] | {"checks": [Check(**check) for check in content["record"]["checks"]]})
        reml, estimated, priors = content["reml"], content["estimated"], content["priors"]

    with under_conventions(record.conventions):
        if model is not None:
            model = copy.deepcopy(model)
            advice = "Build the model exactly as it was built for that fit."
        elif origin is None:
            model = _built(folder, content, table, arrays)
            advice = f"It may have been changed in a way that is not saved. {_BUILD_AGAIN}"
        else:
            files = Files(folder, dict(origin.tables), dict(origin.texts), dict(origin.arrays))
            config = Config(origin.config, files, f"the run in {path}", allow_code=allow_code, saved=origin)
            model = config.build(table, progress=False, device=device)
            advice = "Load it with the version of spatiotorch that saved it, or fit it again."
        try:
            model = _restored(model, table, reml, state).to(device).eval()
            with _reading(folder):
                restore_priors(model, priors)
                if "frozen" in content:
                    for name, tensor in model.named_parameters():
                        tensor.requires_grad_(name not in content["frozen"])
            fit = _resumed(model, table, record, estimated, latent, root)
        except _NotTheSameError as error:
            raise InputError(f"This is not the model that was saved in {folder}: {error}. {advice}") from None
    fit.origin = origin
    return fit


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Content that matches its checksum and still makes no sense was edited, or written by another program."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, SafetensorError) as error:
        raise saving.damaged(folder, f"its parts do not fit together ({error!r})") from error


def _built(folder: Path, content: dict[str, Any], table: pd.DataFrame, arrays: Arrays) -> LatentModel:
    """The model of a fit that was composed in Python."""
    packed = content.get("model")
    if packed is None:
        raise InputError(f"The fit in {folder} was composed in Python, and format 1 does not hold it. {_BUILD_AGAIN}")
    if isinstance(packed, dict) and "needs_code" in packed:
        raise InputError(
            f"The fit in {folder} was composed in Python, and its model has {packed['needs_code']}. That needs its "
            f"code, which is never saved. {_BUILD_AGAIN}"
        )
    try:
        return build_model(packed["steps"], table, arrays)
    except UnknownClassError as error:
        raise InputError(
            f"The fit in {folder} names the class '{error}', which this version does not build. If a later version "
            "saved it, upgrade spatiotorch. Otherwise it was edited or is damaged: restore it from a copy."
        ) from None
    except (MemoryError, TooLargeError):
        raise
    except Exception as error:
        raise saving.damaged(folder, f"its model cannot be built ({str(error).rstrip('.')})") from error


class _NotTheSameError(Exception):
    pass


def _restored(model: LatentModel, table: pd.DataFrame, reml: bool, state: dict[str, torch.Tensor]) -> LatentModel:
    if not model.is_set_up:
        model.setup(table, reml=reml)
    model = model if model.covers(table) else model.extended(table)
    own, state = model.state_dict(), {model.current_key(key): value for key, value in state.items()}
    for name in own | state:
        if name not in own or name not in state:
            raise _NotTheSameError(f"{'only it' if name in own else 'only the saved one'} has '{name}'")
        if own[name].shape != state[name].shape:
            raise _NotTheSameError(f"'{name}' has shape {list(own[name].shape)}, not {list(state[name].shape)}")
    model.load_state_dict(state)
    return model


def _resumed(
    model: LatentModel,
    table: pd.DataFrame,
    record: Record,
    estimated: list[str],
    latent: dict[str, torch.Tensor],
    root: torch.Tensor,
) -> Fit:
    vector = ParameterVector(model)
    if vector.names != estimated:
        odd = [name for name in [*vector.names, *estimated] if name not in estimated or name not in vector.names]
        raise _NotTheSameError(f"only one of them estimates '{odd[0]}'" if odd else "its terms are in another order")
    laplace = Laplace(model, table)
    try:
        laplace.engine.resume(latent)
        with torch.no_grad():
            objective = float(laplace())
    except NumericalError as error:
        raise _NotTheSameError(f"it cannot be evaluated at the saved values ({error})") from error
    except (KeyError, IndexError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise _NotTheSameError(f"its latent values are laid out differently ({error})") from error
    # Without standard errors a fit may end on a mode that was only found roughly.
    slack = (1e-5 if record.standard_errors else 1e-3) + 1e-9 * abs(record.nll)
    if not abs(float(laplace.nll) - record.nll) <= slack:
        raise _NotTheSameError(f"its negative log likelihood is {float(laplace.nll):.6f}, not {record.nll:.6f}")
    if not abs(objective - record.objective) <= slack:
        warnings.warn(
            "This model's priors are not those of the saved fit: a prior that is your own function is not saved. "
            "Estimates and predictions are as they were, but fitting again or cross-validating would differ.",
            SpatiotorchWarning,
            stacklevel=4,
        )
    return Fit(table, laplace.engine.posterior(vector, root), record)
