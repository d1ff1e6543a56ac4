"""From a config to a run folder: fit or resume, save the fit, and only then derive anything from it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from spatiotorch.config.config import Config, checked_settings
from spatiotorch.config.files import Files
from spatiotorch.config.responses import with_response
from spatiotorch.config.yaml_text import read_document
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.results.fit import Fit
from spatiotorch.results.saving import read_arrays, read_manifest
from spatiotorch.runs.checkpoints import Checkpointing, read_checkpoint
from spatiotorch.runs.folder import MODEL, SUMMARY, RunFolder
from spatiotorch.runs.inputs import RunInputs, warn_of_no_area
from spatiotorch.runs.loading import load, saved_folder
from spatiotorch.runs.noting import noting_warnings
from spatiotorch.runs.options import FitOptions
from spatiotorch.runs.write_outputs import derive
from spatiotorch.training.fitting import resolve_device
from spatiotorch.training.tensorboard_log import TensorBoardLog

# The one change that a resumed fit allows, so that one which ran out of steps can be given more.
_MORE_STEPS = "`fit.max_steps`"


def fit_run(
    path: Path,
    out: Path,
    options: FitOptions,
    response: str | None,
    tell: Callable[[Fit, pd.DataFrame | None], None],
) -> dict[str, Any]:
    """Gives the summary. Unless the run had finished already, `tell` gets the fit and any index before the figures."""
    resolve_device(options.device)
    folder = RunFolder(out)
    with noting_warnings() as noted, folder.claimed():
        folder.require_no_other_fit()
        if not options.overwrite and not (options.resume and (folder.model.is_dir() or folder.checkpoint.exists())):
            folder.require_unused()
        document = read_document(path)
        if response is not None:
            checked_settings(document, path.name)
            document = with_response(document, response)
        config = Config(document, Files(path.parent.absolute()), path.name, allow_code=options.allow_code)
        if config.counts_cells:
            # Now, while stopping to mend it costs nothing.
            warn_of_no_area()
        fit = _fit_or_resume(config, folder, options)
        if fit is None:
            if folder.is_finished(options.figures):
                return folder.read_summary()
            fit = load(out, allow_code=options.allow_code, device=options.device)
        return derive(fit, RunInputs.of(fit), folder, options.figures, noted, tell)


def derive_again(run: Path, fit: Fit, inputs: RunInputs) -> tuple[Path, dict[str, Any]]:
    """The folder of the run that `fit` was loaded from, and its new summary."""
    saved = saved_folder(run)
    folder = RunFolder(saved.parent if saved.name == MODEL and (saved.parent / SUMMARY).exists() else run)
    with noting_warnings() as noted, folder.claimed():
        return folder.path, derive(fit, inputs, folder, True, noted)


def _fit_or_resume(config: Config, folder: RunFolder, options: FitOptions) -> Fit | None:
    """A new fit, saved; or None if the folder has the saved fit of this very config and these files."""
    obstacle = None
    if options.resume and folder.has_fit:
        try:
            content = read_manifest(folder.model)
            read_arrays(folder.model, content)
            origin = content["origin"] or {"config": {}, "checksums": {}}
            if not (changes := config.changes_from(origin["config"], origin["checksums"])):
                return None
            obstacle = None if changes == [_MORE_STEPS] and folder.checkpoint.exists() else _changed(folder, changes)
        except InputError as error:
            obstacle = str(error)

    earlier = read_checkpoint(folder.checkpoint) if options.resume else None
    if earlier is not None:
        changes = config.changes_from(earlier.about["config"], earlier.about["checksums"])
        # A checkpoint of these inputs beside a fit of others is a replacement that was asked for and cut short.
        earlier, obstacle = (earlier, None) if changes in ([], [_MORE_STEPS]) else (None, _changed(folder, changes))
    if obstacle is not None and not options.overwrite:
        raise InputError(f"{obstacle} Pass --overwrite to replace it.")

    old_events = folder.event_files() if folder.has_fit or folder.checkpoint.exists() else []
    # The log comes first, so that it never has fewer steps than a resumed fit goes on from.
    log = TensorBoardLog(folder.events, {"config": config.name}, images=options.figures)
    hooks = [log, Checkpointing(folder.checkpoint, config, earlier)]
    fit = config.fit(device=options.device, progress=options.progress, callbacks=hooks)
    folder.remove_derived(config.checksums().values())
    fit.save(folder.model, overwrite=True)
    stopped_short = any(check.name == "gradient" and check.status == "failed" for check in fit.checks)
    folder.remove([*([] if stopped_short else [folder.checkpoint]), *(old_events if earlier is None else [])])
    return fit


def _changed(folder: RunFolder, changes: list[str]) -> str:
    return f"{folder.path} holds a run of other inputs: {listing(changes)} changed since."
