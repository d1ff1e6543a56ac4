from pathlib import Path

import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch.config.config import Config, checked_settings, filled
from spatiotorch.config.responses import matching_columns, with_response
from spatiotorch.config.yaml_text import Document, read_document
from tests.projects import CONFIG, project
from tests.shared import DATA, REFERENCE, needs_shared, reference
from tests.surveys import small_survey
from tests.tables.read.forms import FORMS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            ("  family:", "  famly:"),
            r"^config.yaml, line 5: `model.famly` is not a known key. Did you mean `family`\?.*$",
        ),
        (("{cutoff:", "{cutof:"), r"line 8: `model.mesh.cutof` .* Did you mean `cutoff`"),
        (("grid:", "Grid:"), "line 9: `Grid` .* Did you mean `grid`"),
        (("  time:", "  reml: true\n  time:"), "line 7: `model.reml` .* belongs under `fit`"),
        (("  time:", "time:"), "line 8"),
        ("spatial: true", "line 10: `spatial` .* belongs under `model`"),
        (("  family: poisson\n", ""), "line 2: `model.family` is missing"),
        (("distribution", "distrbution"), "line 3: `model.type` must be one of .* Did you mean distribution"),
        (("  type: distribution\n", ""), "`model.type` .* is missing"),
        (("0.8", "wide"), 'line 8: `model.mesh.cutoff` must be a number, but is "wide"'),
        (("0.8", "true"), "`model.mesh.cutoff` must be a number, not true or false"),
        (("0.8", "-1"), "must be greater than 0, but is -1"),
        (("0.8", "1, knots: 9"), "line 8: in `model.mesh`: give one of"),
        (("poisson", "[poisson]"), "`model.family` must be text or keys with values"),
        (("  time:", "  spatiotemporal: ar2\n  time:"), "line 7: .*'ar1'"),
        ("fit: {max_steps: -1}", "`fit.max_steps` must be greater than or equal to 0"),
        ("fit: {fixed: {range: wide}}", "`fit.fixed.range` must be a number or a list"),
        ("fit: {priors: {range: {norml: {}}}}", "line 10: in `fit.priors`: .* Did you mean 'normal'"),
        (("hauls.csv", "hauls.csv, drop_missing: true"), "list the columns"),
        (("hauls.csv", "haul.csv"), "haul.csv does not exist"),
        ((CONFIG, "year,count\n2001,3\n"), "is not a config"),
        ((CONFIG, ""), "is not a config"),
    ],
)
def test_a_faulty_config_is_refused_in_its_own_terms(tmp_path, change, message):
    with pytest.raises(st.InputError, match=message):
        st.read_config(project(tmp_path, change))


def test_every_problem_of_a_section_is_told_at_once(tmp_path):
    with pytest.raises(st.InputError, match=r"line 6: `model.ofset`.*\n.*line 8: `model.mesh.cutoff`"):
        st.read_config(project(tmp_path, ("offset", "ofset"), ("0.8", "x")))


def test_words_that_yaml_misreads(tmp_path):
    settings = "  spatial: no\n  spatiotemporal: none\n  coordinates: [n, y]\n  time:"
    config = st.read_config(project(tmp_path, ("  time:", settings), "fit: {fixed: {depth: 1e-3}, reml: on}"))
    assert (config.recipe.spatial, config.recipe.spatiotemporal, config.recipe.coordinates) == (
        False,
        "none",
        ["n", "y"],
    )
    assert (config.settings.fit.fixed, config.settings.fit.reml) == ({"depth": 0.001}, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_saved_on_windows(tmp_path, encoding):
    clean = st.read_config(project(tmp_path / "data"))
    text = "# Größe\n" + CONFIG.replace("path: ", "path: data\\")
    (tmp_path / "windows.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config = st.read_config(tmp_path / "windows.yaml")
    assert config.recipe == clean.recipe
    assert config.table.equals(clean.table)


def test_rows_are_dropped_only_on_request_and_counted(tmp_path):
    project(tmp_path)
    hauls = small_survey()
    hauls.loc[[0, 1, 2], "depth"] = -999
    hauls.to_csv(tmp_path / "hauls.csv", index=False, sep=";", decimal=",")
    reading = "hauls.csv, missing: [-999], delimiter: ';', decimal: ','"
    with pytest.raises(st.InputError, match=r"'depth' has missing values in 3 rows of hauls.csv \(lines 2, 3, 4\)"):
        st.read_config(project(tmp_path, ("hauls.csv", reading))).fit()
    config = st.read_config(project(tmp_path, ("hauls.csv", reading + ", drop_missing: depth, query: year > 2001")))
    assert (
        config.rows["data"].items() >= {"read": 240, "dropped_missing": 3, "dropped_by_query": 79, "used": 158}.items()
    )
    assert len(config.table) == 158


def test_a_grid_that_cannot_be_predicted_on_is_refused_in_python_too(tmp_path):
    with pytest.raises(st.InputError, match="cannot predict on the `grid`"):
        st.read_config(project(tmp_path, ("1 + depth", "1 + catch"))).fit()


@pytest.mark.parametrize("folder", ["configs", "modules", pytest.param(REFERENCE, marks=needs_shared, id="reference")])
def test_every_example_means_the_same_with_its_defaults_filled_in(folder):
    paths = list((Path(__file__).parents[2] / folder).glob("*.yaml"))
    assert paths
    for path in paths:
        settings, recipe = checked_settings(read_document(path), path.name)
        again, recipe_again = checked_settings(Document(filled(settings, recipe), {}), path.name)
        assert again.model_dump(exclude={"model"}) == settings.model_dump(exclude={"model"}), path.name
        assert recipe_again.model_dump() == recipe.model_dump(), path.name


def test_a_part_still_follows_the_model_when_defaults_are_filled_in(tmp_path):
    parts = "delta_gamma\n  spatiotemporal: iid\n  parts: {positive: {spatial: false}}"
    config = st.read_config(project(tmp_path, ("poisson", parts), ("count ~", "catch ~")))
    model = Config(config.content, config.files).build(config.table)
    fields = {slot.name for slot in model.slots if "spati" in slot.name}
    assert fields == {"encounter.spatial", "encounter.spatiotemporal", "positive.spatiotemporal"}


def test_keys_without_effect_are_not_filled_in():
    """They are refused unless they have their defaults, which may change."""
    models = {
        "axes": {"type": "graphical", "formula": "count ~ 1", "axes": {"a": "unordered"}},
        "terms": {"type": "joint_gp", "responses": ["count"], "terms": {"a": {"inputs": ["depth"]}}},
    }
    found = {}
    for key, model in models.items():
        document = Document({"data": "hauls.csv", "model": model | {"family": "poisson"}}, {})
        found[key] = filled(*checked_settings(document, "config"))["model"][key]["a"]
    assert found["axes"] == {"type": "unordered"}
    assert (found["terms"]["kernel"], "size" in found["terms"]) == ("rbf", False)


def test_the_fit_section_reaches_the_fit(tmp_path):
    section = (
        "fit: {reml: true, fixed: {range: 2}, start: {spatial.sd: 0.4}, priors: {spatial.sd: {half_normal: {sd: 1}}}}"
    )
    fit = st.read_config(project(tmp_path, section)).fit(progress=False)
    assert fit.model.reml
    assert fit.parameters.loc["spatial.range", ["estimate", "note"]].tolist() == [pytest.approx(2), "fixed"]
    sd = torch.tensor(fit.parameters.loc["spatial.sd", "estimate"])
    log_prior = torch.distributions.HalfNormal(1.0).log_prob(sd) + sd.log()
    assert fit.nll - fit.objective == pytest.approx(float(log_prior), abs=1e-6)


def test_another_response_takes_the_place_of_the_first_everywhere(tmp_path):
    data = "hauls.csv, drop_missing: [count, depth], query: \"count > 0 and vessel != 'count' and count_2 > 0\""
    document = read_document(project(tmp_path, ("hauls.csv", data), ("count ~", "log(count) ~")))
    content = with_response(document, "cod kg").content
    assert content["model"]["formula"] == "log(`cod kg`) ~ 1 + depth"
    assert content["data"]["query"] == "`cod kg` > 0 and vessel != 'count' and count_2 > 0"
    assert content["data"]["drop_missing"] == ["cod kg", "depth"]
    table = pd.DataFrame(columns=["Cod_kg", "depth", "ling_kg"])
    assert matching_columns(table, ["*_KG", "cod_kg"]) == ["Cod_kg", "ling_kg"]
    with pytest.raises(st.InputError, match="matches"):
        matching_columns(table, ["*_t"])


def test_the_response_is_replaced_under_every_spelling_that_finds_its_column(tmp_path):
    data = "hauls.csv, drop_missing: [Cod kg], query: cod.kg > 0 & `COD KG` < 9"
    document = read_document(project(tmp_path, ("hauls.csv", data), ("count ~", "cod_kg ~")))
    replaced = with_response(document, "ling").content["data"]
    assert (replaced["query"], replaced["drop_missing"]) == ("ling > 0 & ling < 9", ["ling"])


@needs_shared
def test_pcod_has_the_same_likelihood_in_every_form_of_file(tmp_path):
    hauls = pd.read_csv(DATA / "pcod" / "hauls.csv")
    text = (REFERENCE / "pcod_spatial.yaml").read_text().replace("../data", DATA.as_posix())
    clean = st.read_config(REFERENCE / "pcod_spatial.yaml").fit(progress=False)
    assert clean.nll == pytest.approx(reference("pcod_spatial")["expect"]["objective"], abs=1e-5)
    for form, write in FORMS.items():
        path = write(hauls, tmp_path)
        (tmp_path / "config.yaml").write_text(text.replace((DATA / "pcod" / "hauls.csv").as_posix(), path.name))
        config = st.read_config(tmp_path / "config.yaml")
        model = config.build(config.table).setup(config.table)
        model.load_state_dict(clean.model.state_dict())
        with torch.no_grad():
            assert float(st.Laplace(model, config.table)()) == pytest.approx(clean.nll, abs=1e-7), form
