import html
import io
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from spatiotorch.runs.report_page import MOST_ROWS, Exhibit, render_report
from tests.projects import command, summary_of

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
MARKUP = '</pre></td><b id="mine">cod & "ling"</b> {{ 1 + 1 }}'

# The page forbids scripts, so another page frames it and reads what the browser made of it.
PROBE = """<iframe src="report.html" width="1200" height="800" onload="
const page = this.contentDocument, all = tag => [...page.querySelectorAll(tag)];
document.body.textContent = JSON.stringify({
  text: page.body.textContent, mine: all('#mine, script').length, verdict: all('.verdict')[0].textContent,
  images: all('img').map(image => [image.naturalWidth, image.getBoundingClientRect().right]),
  lost: all('a').filter(link => !page.querySelector(link.getAttribute('href'))).length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe>"""


def in_browser(page, folder):
    if BROWSER is None:
        pytest.skip("there is no Chromium to show the report in")
    (folder / "report.html").write_text(page, encoding="utf-8")
    (folder / "probe.html").write_text(PROBE)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run([BROWSER, *flags, (folder / "probe.html").as_uri()], capture_output=True, timeout=300)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout.decode(), re.DOTALL)[1]))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    run = tmp_path_factory.mktemp("demo") / "run"
    done = command("demo", "--out", run)
    assert (done.code, done.err) == (0, "")
    return run


def test_the_demo_finds_the_true_index_and_is_not_overwritten(demo):
    index, truth = pd.read_csv(demo / "index.csv"), pd.read_csv(demo / "inputs" / "true_index.csv")
    assert (np.abs(np.log(index["bias_corrected"] / truth["index"])) < 3 * index["log_se"]).all()
    assert index["log_se"].max() < 0.15
    assert command("demo", "--out", demo).code == 2


def test_the_report_of_a_run_stands_alone_in_a_browser(demo, tmp_path):
    page = (demo / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("#", "data:image/png")) for link in re.findall(r'(?:src|href)="([^"]{0,20})', page))
    seen = in_browser(page, tmp_path)
    assert len(seen["images"]) == len(list((demo / "figures").iterdir())) > 5
    assert all(width > 300 and right <= 1200 for width, right in seen["images"])
    assert (seen["verdict"], seen["lost"], seen["overflow"]) == ("The fit converged.", 0, 0)
    for text in (
        "Size and checks",
        "bias_corrected (report this)",
        "spatial.sd",
        "Abundance index",
        "Predicted density",
        "Residuals",
        "Centre of gravity",
    ):
        assert text in seen["text"]
    order = [
        page.index(text)
        for text in (summary_of(demo)["model"][:20], "The fit converged.", "(report this)", "spatial.sd")
    ]
    assert order == sorted(order)
    assert f"{summary_of(demo)['aic']:.2f}" in seen["text"]


def test_users_text_stays_text(demo, tmp_path):
    Figure().savefig(image := io.BytesIO())
    summary = summary_of(demo) | {"response": MARKUP, "warnings": [MARKUP], "converged": False}
    summary["checks"]["hessian"]["message"] = MARKUP
    summary["outputs"].append({"title": "Map", "error": MARKUP})
    exhibits = [
        Exhibit(MARKUP, MARKUP, "a.csv", pd.DataFrame({MARKUP: [MARKUP] + ["x"] * MOST_ROWS})),
        Exhibit(MARKUP, MARKUP, "a.png", image.getvalue()),
    ]
    seen = in_browser(render_report(summary, exhibits, {"key": MARKUP}), tmp_path)
    assert (seen["mine"], seen["text"].count(MARKUP)) == (0, 10)
    assert "NOT converge" in seen["verdict"]
    assert f"{MOST_ROWS + 1} rows, of which the first {MOST_ROWS} are shown" in seen["text"]
