"""The state of a fit after each step, in one safetensors file, from which a stopped fit goes on."""

import hashlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, final

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from spatiotorch.config.config import Config
from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.training.hooks import FitState, Hook


@dataclass(frozen=True)
class Checkpoint:
    """`about` has the "config" and its files' "checksums". `arrays` has the model's "state.*" and "latent.*" values."""

    about: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def part(self, prefix: str) -> dict[str, torch.Tensor]:
        return {k.removeprefix(prefix): torch.tensor(v) for k, v in self.arrays.items() if k.startswith(prefix)}


def read_checkpoint(path: Path) -> Checkpoint | None:
    """None if there is none, or, with a warning, if it is damaged: a fit can always start again."""
    if not path.is_file():
        return None
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
        if arrays.pop("sha256").tobytes() != _checksum(arrays):
            raise ValueError("wrong checksum")
        return Checkpoint(json.loads(arrays.pop("about").tobytes()), arrays)
    except (OSError, SafetensorError, KeyError, ValueError):
        warnings.warn(f"{path} is damaged, so the fit starts from the beginning.", SpatiotorchWarning, stacklevel=2)
        return None


@final
class Checkpointing(Hook):
    """Starts the fit from `earlier`, if given, and writes each step to `path`."""

    def __init__(self, path: Path, config: Config, earlier: Checkpoint | None) -> None:
        self._path, self._config, self._earlier = path, config, earlier
        self._warned = False

    def restore(self, state: FitState) -> bool:
        model = state.laplace.model
        self._about: dict[str, Any] = {"config": self._config.content, "checksums": self._config.checksums()}
        self._about["shapes"] = {name: list(values.shape) for name, values in model.state_dict().items()}
        self._about["sizes"] = {s.name: s.term.precision.size for s in model.slots if s.term.precision is not None}
        if (earlier := self._earlier) is None:
            return False
        shapes = {model.current_key(name): shape for name, shape in earlier.about.get("shapes", {}).items()}
        if shapes != self._about["shapes"] or earlier.about.get("sizes") != self._about["sizes"]:
            message = f"{self._path} is of another version's model, so the fit starts from the beginning."
            warnings.warn(message, SpatiotorchWarning, stacklevel=2)
            return False
        model.load_state_dict(earlier.part("state."))
        state.laplace.engine.resume(earlier.part("latent."))
        state.step = earlier.about.get("step", 0)
        return True

    def on_step(self, state: FitState) -> None:
        parts = {"state": state.laplace.model.state_dict(), "latent": state.laplace.engine.latent()}
        arrays = {
            f"{part}.{name}": values.detach().cpu().contiguous().numpy()
            for part, tensors in parts.items()
            for name, values in tensors.items()
        }
        arrays["about"] = np.frombuffer(json.dumps(self._about | {"step": state.step}).encode(), dtype=np.uint8)
        arrays["sha256"] = np.frombuffer(_checksum(arrays), dtype=np.uint8)
        try:
            write_whole(self._path, safetensors.numpy.save(arrays), flush=False)
        except InputError as error:
            # There may be room again by the time the fit is saved.
            if not self._warned:
                warnings.warn(f"{error} The fit goes on without checkpoints.", SpatiotorchWarning, stacklevel=2)
            self._warned = True


def _checksum(arrays: dict[str, np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.digest()
