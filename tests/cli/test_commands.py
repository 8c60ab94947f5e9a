import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests.support import FORMS, python

CLEAN, WORDS = FORMS / "clean.csv", FORMS / "google-forms.csv"


@pytest.mark.full
def test_demo_through_python_m():
    rows = re.findall(
        r"^(SCK|RMK) +([\d.]+)%", python("-m", "wlcm_gpu", "demo").stdout, re.MULTILINE
    )
    assert [name for name, error in rows if float(error) < 2] == ["SCK", "RMK"]


@pytest.mark.parametrize("form", ["csv", "npy"])
def test_simulate_fit_and_predict(run, form):
    run(
        "simulate",
        "poisson",
        "--rho",
        3,
        "-k",
        4,
        "--format",
        form,
        "--dtype",
        "int8",
        "--out",
        "d",
    )
    result = json.loads(
        run("fit", f"d/responses.{form}", "--max-k=5", "--json", "--out=o", "--no-report").out
    )
    assert [result[key] for key in ("n_subjects", "n_items", "n_clusters")] == [500, 100, 4]
    labels, truth = pd.read_csv("o/labels.csv"), pd.read_csv("d/true_labels.csv")
    assert labels.iloc[:, 0].tolist() == truth["id"].tolist()
    assert wg.metrics.hamming_error(truth["class"], labels["class"]) == 0
    thetas = (pd.read_csv(path, index_col="item") for path in ("d/true_theta.csv", "o/theta.csv"))
    assert wg.metrics.relative_l2_error(*thetas) < 0.1
    assert run("predict", "o", f"d/responses.{form}").out == Path("o/labels.csv").read_text()


def test_a_large_npy_gets_the_fused_kernel(run):
    np.save("r.npy", wg.simulate("binomial", 40_000, 50, 5, 4, dtype="int8").responses)
    assert json.loads(run("fit", "r.npy", "-k", 5, "--json").out)["kernel"] == "fused"


def test_the_summary_says_who_was_used(run):
    printed = run("fit", CLEAN, "-k", 2, "--drop-incomplete").out
    assert all(
        part in printed for part in ("Used 10 subjects", "dropped 2", "Q4", "(identifier): id")
    )


def test_weights_refinement_and_intervals(run):
    table = pd.read_csv(CLEAN, dtype={"id": str}).assign(w=[3] * 6 + [1] * 6)
    pd.concat([table] * 5).assign(id=range(60)).to_csv("t.csv", index=False)
    options = "--weights", "w", "--refine", "normal", "--bootstrap", 10, "--method", "rmk"
    result = json.loads(run("fit", "t.csv", "-k", 2, *options, "--json", "--out", "o").out)
    assert (result["class_sizes"], result["family"], result["n_items"]) == ([90, 30], "normal", 4)
    assert list(pd.read_csv("o/labels.csv"))[2:] == ["probability_0", "probability_1", "stability"]
    assert wg.load("o/model.npz").intervals.n_resamples == 10


def test_predict_matches_names_and_keeps_the_models_scale(run):
    run("fit", WORDS, "-k", 2, "--out", "o", "--no-report")
    pd.read_csv(WORDS).iloc[[1, 8], ::-1].to_csv("new.csv", index=False, sep=";")
    printed = run("predict", "o/model.npz", "new.csv")
    assert pd.read_csv(io.StringIO(printed.out))["class"].tolist() == [0, 1]
    assert "agree = 4" in printed.err  # these two rows alone would suggest a four-point scale
    Path("odd.csv").write_text(Path("new.csv").read_text().replace("Disagree", "Somewhat agree"))
    assert "'somewhat agree'" in run("predict", "o", "odd.csv", status=1).err
    assert "The file has no column" in run("predict", "o", CLEAN, status=1).err


def test_own_words(run):
    Path("t.csv").write_text("a,b\n" + "hot,cold\ncold,hot\nhot,cold\n" * 3)
    run(
        "fit",
        "t.csv",
        "-k",
        2,
        "--scale",
        "cold=-1,hot=1",
        "--method",
        "rmk",
        "--out=o",
        "--no-report",
    )
    np.testing.assert_allclose(wg.load("o/model.npz").theta, [[1, -1], [-1, 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["nowhere.csv"], "nowhere.csv: No such file"),
        ([CLEAN, "-k", 13], "more than the number of subjects"),
        ([CLEAN, "--nan-policy", "raise"], "line 4, column 'Q2'"),
        ([CLEAN, "--items", "Q7"], "'Q7'"),
        ([CLEAN, "--device", "cuda:99"], "cuda:99"),
        ([FORMS / "long.csv"], "--layout long"),
        (["o/labels.csv"], "would be overwritten"),
    ],
)
def test_an_error_is_one_line_and_earlier_output_stays(run, args, message):
    run("fit", CLEAN, "-k", 2, "--out", "o", "--no-report")
    before = {path: path.read_bytes() for path in Path("o").iterdir()}
    printed = run("fit", *args, "--out", "o", status=1)
    assert not printed.out
    assert message in printed.err
    assert len(printed.err.splitlines()) == 1
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == before


def test_ctrl_c_while_writing_leaves_earlier_output(run, monkeypatch):
    run("fit", CLEAN, "-k", 2, "--out", "o", "--no-report")
    before = {path: path.read_bytes() for path in Path("o").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(wg.Fit, "save", interrupt)
    run("fit", CLEAN, "-k", 3, "--out", "o", status=130)
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == before


def test_without_the_plot_extra_the_rest_is_written(run, monkeypatch):
    run("fit", CLEAN, "-k", 2, "--out", "o")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert "[plot]" in run("fit", CLEAN, "-k", 3, "--out", "o").err
    written = {path.name for path in Path("o").iterdir()}
    assert written == {"labels.csv", "theta.csv", "columns.csv", "model.npz"}


def test_formulas_stay_text(run):
    Path("t.csv").write_text("id,=1+1,@b\n=cmd|x,1,5\n-7,5,1\n+A1,1,4\n007,4,1\n")
    run("fit", "t.csv", "-k", 2, "--out", "o", "--no-report")
    assert pd.read_csv("o/labels.csv", dtype=str)["id"].tolist() == ["'=cmd|x", "-7", "'+A1", "007"]
    assert pd.read_csv("o/theta.csv")["item"].tolist() == ["'=1+1", "'@b"]


def test_sck_points_to_lca_where_volume_or_units_decide(run):
    data = wg.simulate("poisson", 600, 60, 3, 2, random_state=0)
    rng = np.random.default_rng(0)
    np.save("volume.npy", rng.poisson(data.expected * np.exp(rng.normal(size=(600, 1)))))
    np.save("units.npy", data.responses * np.r_[100.5, np.ones(59)])
    np.save("plain.npy", data.responses)
    assert re.search("totals.*--method lca", run("fit", "volume.npy", "-k", 3).err)
    assert re.search("one item, V1,.*--method lca", run("fit", "units.npy", "-k", 3).err)
    assert "lca" not in run("fit", "plain.npy", "-k", 3).err

    result = json.loads(
        run("fit", "volume.npy", "--max-k=4", "--method=lca", "--json", "--out=o").out
    )
    assert (result["n_clusters"], result["family"]) == (3, "multinomial")
    assert wg.metrics.hamming_error(data.labels, pd.read_csv("o/labels.csv")["class"]) < 0.05
    assert run("predict", "o", "volume.npy").out.startswith("row,class,probability_0")
