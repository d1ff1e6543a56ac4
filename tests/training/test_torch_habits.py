"""What a PyTorch or Lightning user does without thinking."""

import copy
import os
import pickle
import subprocess
import sys

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_model, small_survey

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}
own_trainer = pytest.mark.filterwarnings(r"ignore:::lightning\..*")


@pytest.fixture(scope="module")
def best():
    return quiet_fit(small_model(), small_survey())


def test_the_plain_loop_and_lightning_take_the_same_steps(best, tmp_path):
    logger = CSVLogger(tmp_path)
    other = quiet_fit(small_model(), small_survey(), logger=logger, hparams={"stock": "cod"})
    assert (other.record.steps, other.record.evaluations) == (best.record.steps, best.record.evaluations)
    pd.testing.assert_frame_equal(other.parameters, best.parameters, check_exact=True)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["fit/objective"].dropna().iloc[-1] == pytest.approx(best.objective)
    assert logged["comparison/aic"].dropna().item() == pytest.approx(best.aic)
    assert "stock: cod" in next(tmp_path.rglob("hparams.yaml")).read_text()


def test_early_stopping_stops_and_the_fit_says_so():
    with pytest.warns(st.ConvergenceWarning, match="A callback stopped"):
        fit = quiet_fit(small_model(), small_survey(), callbacks=[EarlyStopping("objective", 1e9, patience=1)])
    assert fit.record.steps <= 2


def test_a_fit_resumes_from_a_checkpoint_and_continues_its_run(best, tmp_path):
    saver = ModelCheckpoint(tmp_path / "saved", monitor="objective")
    with pytest.warns(st.ConvergenceWarning):
        quiet_fit(small_model(), small_survey(), callbacks=[saver], max_steps=3, log_dir=tmp_path / "logs")
    fit = quiet_fit(small_model(), small_survey(), ckpt_path=saver.best_model_path, log_dir=tmp_path / "logs")
    assert fit.converged
    assert fit.objective == pytest.approx(best.objective, abs=1e-5)
    assert fit.record.factorizations < best.record.factorizations
    assert not [path for path in (tmp_path / "logs").iterdir() if path.is_dir()]


@own_trainer
def test_a_users_trainer_stops_resumes_and_gives_a_fit(best, tmp_path):
    def task():
        return st.LightningLaplace(st.Laplace(small_model(), small_survey()))

    saver = ModelCheckpoint(tmp_path, save_last=True)
    lightning.Trainer(max_epochs=2, callbacks=[saver], logger=False, **QUIET).fit(first := task())
    with pytest.warns(st.ConvergenceWarning, match="more epochs"):
        first.to_fit()
    trainer = lightning.Trainer(max_epochs=100, logger=CSVLogger(tmp_path), enable_checkpointing=False, **QUIET)
    trainer.fit(second := task(), ckpt_path=saver.last_model_path)
    assert trainer.global_step < 50
    fit = second.to_fit()
    assert fit.converged
    np.testing.assert_allclose(fit.parameters[["estimate", "se"]], best.parameters[["estimate", "se"]], rtol=5e-3)


@own_trainer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda task: pickle.loads(pickle.dumps(task))])
def test_a_copy_trains_and_leaves_the_original(best, clone):
    task = st.LightningLaplace(st.Laplace(small_model(), small_survey()))
    before = copy.deepcopy(task.state_dict())
    lightning.Trainer(max_epochs=100, logger=False, enable_checkpointing=False, **QUIET).fit(other := clone(task))
    assert other.metrics["fit/objective"] == pytest.approx(best.objective, abs=1e-4)
    assert all(torch.equal(value, before[name]) for name, value in task.state_dict().items())


def test_a_later_task_of_a_slurm_job_logs_its_own_fit(tmp_path):
    script = (
        "import sys; from lightning.pytorch.loggers import CSVLogger; from tests.surveys import *\n"
        "for more in ({}, {'logger': CSVLogger(sys.argv[1])}):\n"
        "    assert quiet_fit(small_model(), small_survey(), log_dir=sys.argv[1], **more).converged"
    )
    job = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_LOCALID": "2", "SLURM_NODEID": "0", "SLURM_JOB_NAME": "x"}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=os.environ | job, check=True)
    assert len({path.parent for path in tmp_path.rglob("events.*") if path.stat().st_size > 1000}) == 2
    assert len(pd.read_csv(next(tmp_path.rglob("metrics.csv")))) > 3


class Layers(nn.Term):
    columns = ("depth",)

    def __init__(self, *layers):
        super().__init__()
        self.net = torch.nn.Sequential(*layers)

    def design(self, table):
        return nn.Design(data={"x": torch.tensor(table[["depth"]].to_numpy())})

    def forward(self, design, reads):
        return self.net(design.data["x"])[:, 0]


@pytest.mark.parametrize(
    ("layer", "message"), [(torch.nn.Dropout(0.5), "Dropout is off"), (torch.nn.BatchNorm1d(1, affine=False), "Batch")]
)
def test_float32_layers_that_act_differently_in_training_give_the_regression(layer, message):
    table = small_survey()
    with pytest.warns(st.SpatiotorchWarning, match=message):
        fit = quiet_fit(nn.LatentModel("size", nn.Gaussian(), {"net": Layers(torch.nn.Linear(1, 1), layer)}), table)
    assert not any(module.training for module in fit.model.modules())
    line = np.polyval(np.polyfit(table["depth"], table["size"], 1), table["depth"])
    np.testing.assert_allclose(fit.predict()["estimate"], line, atol=1e-4)


def test_a_layer_that_normalises_by_the_rows_is_refused():
    term = Layers(torch.nn.BatchNorm1d(1, track_running_stats=False))
    with pytest.raises(st.InputError, match="would depend on the other rows"):
        quiet_fit(nn.LatentModel("size", nn.Gaussian(), {"net": term}), small_survey())
