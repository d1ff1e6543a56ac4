import re
import subprocess
import sys
from pathlib import Path

import pytest

import spatiotorch as st
from spatiotorch.cli.main import ModelType
from spatiotorch.config.config import checked_settings
from spatiotorch.config.model_types import MODEL_TYPES
from spatiotorch.config.yaml_text import parse_yaml
from tests.projects import command, project
from tests.surveys import small_survey


def problems(text):
    try:
        checked_settings(parse_yaml(text, "init"), "init")
    except st.InputError as error:
        return str(error).splitlines()
    return []


@pytest.mark.parametrize("kind", MODEL_TYPES)
def test_the_config_is_valid_and_so_is_each_key_that_it_suggests(kind):
    text = command("init", kind).out
    assert problems(text) == []
    text = re.sub(r"(?m)^# (grid:|report:|  )", r"\1", text)
    optional = list(re.finditer(r"(?m)^ +(# )[a-z_]+:", text))
    assert len(optional) > 10
    for match in optional:
        # A key that stands in place of another is refused beside it, by the section as a whole.
        found = problems(text[: match.start(1)] + text[match.end(1) :])
        assert [problem for problem in found if "in `model`:" not in problem] == []


@pytest.mark.parametrize("kind", MODEL_TYPES)
def test_the_config_mentions_every_key_of_its_model(kind):
    text = command("init", kind).out
    fields = type(checked_settings(parse_yaml(text, "init"), "init")[1]).model_fields
    keys = {field.alias or name for name, field in fields.items()}
    assert keys - set(re.findall(r"(?m)^  (?:# )?([a-z_]+):", text)) == set()


def test_the_example_config_converges():
    config = st.read_config(Path(__file__).parents[2] / "configs" / "distribution.yaml")
    assert config.fit(progress=False).converged


def test_the_written_config_fits_a_table_with_its_columns(tmp_path):
    path = tmp_path / "config.yaml"
    assert command("init", "--out", path).code == 0
    assert command("init", "graphical", "--out", path).code == 2
    hauls = small_survey().eval("x = 15 * x\ny = 15 * y\ndepth = 100 + 20 * depth\ndensity = catch")
    hauls.to_csv(tmp_path / "samples.csv", index=False)
    assert st.read_config(path).fit(progress=False).converged


def test_init_offers_every_type():
    assert list(ModelType) == list(MODEL_TYPES)


@pytest.mark.parametrize("kind", ["distribution", "community", "graphical", "joint_gp"])
def test_a_table_fills_in_its_own_columns(kind, tmp_path):
    rows = small_survey(rows=60).rename(columns={"year": "Year", "count": "cod count", "x": "x_km", "y": "y_km"})
    rows.drop(columns="size").to_csv(tmp_path / "my hauls.csv", index=False)
    done = command("init", kind, "--data", tmp_path / "my hauls.csv", "--out", tmp_path / "config.yaml")
    assert done.code == 0, done.err
    config = st.read_config(tmp_path / "config.yaml")
    with pytest.warns(st.ConvergenceWarning):
        fit = config.fit(progress=False, max_steps=0, standard_errors=False)
    assert fit.model.observe(fit.table).y[:60].tolist() == rows["cod count"].tolist()


def test_a_mistyped_column_is_refused_before_torch_is_imported(tmp_path):
    config = project(tmp_path, ("1 + depth", "1 + dpeth"))
    script = (
        "import sys; from spatiotorch.cli.main import main\n"
        "try: main(sys.argv[1:])\n"
        "finally: print('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, "fit", config, "--out", tmp_path / "run"], capture_output=True)
    assert (done.returncode, done.stdout.split()) == (2, [b"False"])
    assert all(word in done.stderr for word in (b"dpeth", b"depth", b"model.formula"))
