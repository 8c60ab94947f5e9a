import base64
import html
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import wlcm_gpu as wg
from benchmarks import designs

NAMES = [
    "<script>document.title='ran'</script>",
    "<img src=x onerror=alert(1)>",
    "<b>$a^$ & 漢</b>",
]


@pytest.fixture
def report(run, clear):
    table = pd.DataFrame(clear.responses[:, :3], columns=NAMES)
    table["<i>side</i>"] = ["<u>left</u>", "right"] * 300
    table["age"] = range(600)
    table.to_csv("t.csv", index=False)
    run("fit", "t.csv", "-k", 2, "--exclude", "age", "--out", "o")
    return Path("o/report.html").absolute()


def test_the_report_is_complete_and_needs_no_network(report):
    text, labels = report.read_text("utf-8"), pd.read_csv("o/labels.csv")["class"]
    images = re.findall(r'<img src="data:image/svg\+xml;base64,([^"]*)"', text)
    assert len(images) == text.count("<img") == 4
    assert not re.search(r"https?://|<link|<script", text)
    assert "wlcm-gpu fit t.csv -k 2 --exclude age --out o" in text
    assert f"{(labels.index[labels == 0]).to_numpy().mean():,.2f}" in text
    assert f"<td>{(labels[1::2] == 1).sum()} (" in text
    assert set(NAMES) <= set(ElementTree.fromstring(base64.b64decode(images[0])).itertext())


@pytest.mark.full
def test_markup_in_names_shows_as_text_in_a_browser(report, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not browser:
        pytest.skip("Chromium is not installed")
    flags = "--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"
    done = subprocess.run(
        [browser, *flags, *offline, report.as_uri()], capture_output=True, timeout=120, check=True
    )
    page = done.stdout.decode()
    assert "<title>Classes in t.csv</title>" in page
    assert not re.search(r"<(script|b|i|u)>|<img src=.x", page)
    assert {*NAMES, "<u>left</u>"} <= set(map(html.unescape, re.findall(r"<td>([^<]*)</td>", page)))


def test_a_notebook_summary_is_escaped(clear):
    shown = wg.sck(pd.DataFrame(clear.responses[:, :3], columns=NAMES), 2)._repr_html_()
    assert "&lt;b&gt;" in shown
    assert "<img" not in shown


def test_covariates_outcomes_and_fit_indices(run):
    data = designs.survey(600, 0)
    table = pd.DataFrame(data.responses).add_prefix("q")
    table.assign(x=data.x, y=data.y, town=["=a", "<b>"] * 300).to_csv("t.csv", index=False)
    flags = "--method lca --max-k 4 --covariates x,town --outcomes y --bootstrap 0 --out o"
    assert "Odds of each class" in run("fit", "t.csv", *flags.split()).out
    expected = wg.outcomes(table, wg.load("o/model.npz"), data.y)
    assert pd.read_csv("o/class_outcomes.csv")["mean"].tolist() == pytest.approx(expected.means[0])
    assert set(pd.read_csv("o/class_covariates.csv")["covariate"]) == {"intercept", "x", "town: =a"}
    text, bic = Path("o/report.html").read_text("utf-8"), pd.read_csv("o/fit_indices.csv")["bic"]
    assert all(
        part in text for part in (f"{expected.means[0, 0]:.4g} (", f"{bic[1]:,.1f}", "Odds ratio")
    )
    assert "<b>" not in text
