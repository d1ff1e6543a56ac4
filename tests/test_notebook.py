"""A real kernel, with no magic and no widgets."""

import nbclient
import nbformat

CELLS = {
    "start": """
import spatiotorch as st
survey = st.simulate_survey(years=2)
hauls = survey.hauls.rename(columns={"depth_m": "<b>depth"})
keys = dict(formula="catch_kg ~ log(`<b>depth`)", family="tweedie", time="year", mesh={"cutoff": 40})
keys["coordinates"] = ["x_km", "y_km"]
fit = st.distribution.fit(hauls, **keys)
""",
    "figure": "st.plots.field_map(fit, 'spatial')",
    "fit": "fit",
    "summary": "fit.summary()",
    "model": "fit.model",
    "config": "st.read_config({'data': hauls, 'model': {'type': 'distribution', **keys}})",
}


def test_everything_shows_in_a_fresh_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(text) for text in CELLS.values()])
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}
    assert "Fitting" in str(shown["start"])
    assert "ipywidgets" not in str(shown["start"])
    assert sum("image/png" in output.data for output in shown["figure"]) == 1
    for name in ("fit", "summary", "model", "config"):
        page = shown[name][0].data["text/html"]
        assert "&lt;b&gt;depth" in page, name
        assert "<b>depth" not in page, name
    assert "<table" in shown["summary"][0].data["text/html"]
