"""The runs as TensorBoard's own readers find them."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata
from tensorboard.util.tensor_util import make_ndarray

import spatiotorch as st
from spatiotorch import nn
from tests.communities import community, community_model
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


def events_in(folder):
    events = EventMultiplexer().AddRunsFromDirectory(str(folder))
    events.Reload()
    return events


def last(events, run, tag):
    return make_ndarray(events.Tensors(run, tag)[-1].tensor_proto)


def hparams(events, run):
    content = events.PluginRunToTagToContent("hparams")[run][metadata.SESSION_START_INFO_TAG]
    found = metadata.parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in found.items()}


def test_fits_in_one_folder_are_runs_that_can_be_ranked(tmp_path):
    table = small_survey()
    fits = {
        run: quiet_fit(small_model(family), table, log_dir=tmp_path, hparams={"note": "<b>$a$</b>"})
        for run, family in {".": nn.Poisson(), "fit_2": nn.NegativeBinomial2()}.items()
    }
    st.abundance_index(fits["."], small_grid(), area="area")
    events = events_in(tmp_path)
    assert set(events.Runs()) == set(fits)
    for run, fit in fits.items():
        assert hparams(events, run)["family"] == type(fit.model.likelihood).__name__
        assert hparams(events, run)["note"] == "<b>$a$</b>"
        assert last(events, run, "comparison/aic") == pytest.approx(fit.aic, rel=1e-6)
        assert last(events, run, "comparison/converged") == fit.converged
        assert last(events, run, "fit/log10_gradient_norm") == pytest.approx(
            np.log10(last(events, run, "fit/gradient_norm")), abs=1e-5
        )
        assert "spatial.sd" in last(events, run, "parameters").item().decode()
        assert "gradient" in last(events, run, "checks").item().decode()
    images = events.PluginRunToTagToContent("images")
    assert [any(tag.startswith("index/") for tag in images[run]) for run in fits] == [True, False]


def test_a_name_with_marks_is_drawn_and_stays_text(tmp_path):
    model = small_model().add_term("$a_$ <i>", nn.Field(nn.IID("vessel")))
    quiet_fit(model, small_survey(), log_dir=tmp_path, run_name="../up")
    events = events_in(tmp_path)
    (run,) = events.Runs()
    assert "&lt;i&gt;" in last(events, run, "parameters").item().decode()


def test_folds_are_runs_with_their_scores(tmp_path):
    fit = quiet_fit(small_model(), small_survey(), log_dir=tmp_path, run_name="all")
    scores = st.cross_validate(fit, 2, log_dir=tmp_path)
    events = events_in(tmp_path)
    logged = [last(events, run, "comparison/held_out_log_density") for run in sorted(events.Runs())]
    np.testing.assert_allclose(logged, [scores.log_density, *scores.by_fold["log_density"]], rtol=1e-6)


def test_ranks_are_runs(tmp_path):
    data = community()
    chosen = st.community.select_rank(community_model(data), data.counts, [0, 1], diagonal=False, log_dir=tmp_path)
    events = events_in(tmp_path)
    logged = {hparams(events, run)["rank"]: last(events, run, "comparison/aic") for run in events.Runs()}
    assert logged == pytest.approx(dict(zip(chosen.table["rank"], chosen.table["aic"], strict=True)), rel=1e-6)
