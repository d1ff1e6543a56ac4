"""The state of a fit after each step, in one safetensors file, from which a stopped fit goes on."""

import hashlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, final

import lightning
import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from spatiotorch.config.config import Config
from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError, SpatiotorchWarning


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
class Checkpointing(lightning.Callback):
    """Starts the fit from `earlier`, if given, and writes each step to `path`."""

    def __init__(self, path: Path, config: Config, earlier: Checkpoint | None) -> None:
        self._path, self._config, self._earlier = path, config, earlier
        self._warned = False

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        model = module.laplace.model
        about: dict[str, Any] = {"config": self._config.content, "checksums": self._config.checksums()}
        about["shapes"] = {name: list(values.shape) for name, values in model.state_dict().items()}
        about["sizes"] = {s.name: s.term.precision.size for s in model.slots if s.term.precision is not None}
        self._about = np.frombuffer(json.dumps(about).encode(), dtype=np.uint8)
        if (earlier := self._earlier) is None:
            return
        if any(earlier.about.get(key) != about[key] for key in ("shapes", "sizes")):
            message = f"{self._path} is of another version's model, so the fit starts from the beginning."
            warnings.warn(message, SpatiotorchWarning, stacklevel=2)
            return
        model.load_state_dict(earlier.part("state."))
        module.laplace.engine.resume(earlier.part("latent."))

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *args: Any) -> None:
        parts = {"state": module.laplace.model.state_dict(), "latent": module.laplace.engine.latent()}
        arrays = {
            f"{part}.{name}": values.detach().cpu().contiguous().numpy()
            for part, tensors in parts.items()
            for name, values in tensors.items()
        }
        arrays["about"] = self._about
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
