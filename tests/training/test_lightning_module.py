import signal

import lightning
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spatiotorch as st
from tests.surveys import quiet_fit, small_model, small_survey

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def test_tensorboard_gets_the_course_of_the_fit(tmp_path, capsys):
    fit = st.fit(small_model(), small_survey(), log_dir=tmp_path, device="cpu")
    events = EventAccumulator(str(tmp_path)).Reload()
    objective = [event.value for event in events.Scalars("fit/objective")]
    assert objective[0] > objective[-1] == pytest.approx(fit.objective)
    assert events.Scalars("fit/gradient_norm")[-1].value < 1e-2
    for name, estimate in fit.parameters["estimate"].items():
        assert events.Scalars(f"parameters/{name}")[-1].value == pytest.approx(estimate, rel=1e-6)
    for tag in ("inner_iterations", "factorizations", "step_seconds", "total_seconds"):
        assert all(event.value > 0 for event in events.Scalars(f"work/{tag}"))
    assert sorted(events.Tags()["images"]) == ["fields/spatial", "fields/spatiotemporal"]
    assert f"objective {fit.objective:.4f}" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("optimizer", [lambda laplace: torch.optim.Adam(laplace.parameters(), lr=0.1), None])
def test_a_users_own_trainer_reaches_the_optimum(optimizer):
    table = small_survey()
    laplace = st.Laplace(small_model(), table)
    trainer = lightning.Trainer(max_epochs=120, accelerator="cpu", precision="64-true", **QUIET)
    trainer.fit(st.LightningLaplace(laplace, optimizer))
    assert laplace().item() == pytest.approx(quiet_fit(small_model(), table).nll, abs=2e-3)
    assert (trainer.global_step < 30) == (optimizer is None)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_reaches_the_caller(number):
    class Interrupt(lightning.Callback):
        def on_train_batch_end(self, *args):
            signal.raise_signal(number)

    before = signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(small_model(), small_survey(), callbacks=[Interrupt()])
    assert signal.getsignal(number) is before


def test_a_fit_inside_a_cluster_job_of_many_tasks_is_its_own(monkeypatch):
    for name, value in {
        "SLURM_NTASKS": "8",
        "SLURM_PROCID": "3",
        "SLURM_LOCALID": "3",
        "SLURM_JOB_NAME": "cod",
    }.items():
        monkeypatch.setenv(name, value)
    assert quiet_fit(small_model(), small_survey()).converged
