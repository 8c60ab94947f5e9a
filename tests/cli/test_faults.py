"""Small files, made up after faults of real exports, and the right result for each."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests.support import ROOT
from wlcm_gpu._cli import main
from wlcm_gpu._model.mixture.search.optimum import Search
from wlcm_gpu._solvers.em import Limits

FAULTS = ROOT / "tests" / "data" / "faults"
QUESTIONS = ["q1", "q2", "q3", "q4"]


@pytest.fixture
def fit(run):
    def fit(name, *flags):
        return json.loads(run("fit", FAULTS / name, "-k", 2, "--json", *flags).out)

    return fit


def report_of(run, name, *flags):
    run("fit", FAULTS / name, "-k", 2, "--out", "r", "--bootstrap", 0, *flags)
    return Path("r/report.html").read_text("utf-8")


def advice_in(message, flag):
    """The flag and its value, as a shell would split them."""
    return shlex.split(re.search(rf"{flag} ('[^']*'|\S*[^\s.,])", message)[0])


@pytest.mark.parametrize(
    ("name", "flags", "n_subjects", "items", "said"),
    [
        ("several-negative-codes.csv", "", None, 4, "pass --missing -9,-8,-7,-4"),
        ("codes-7-and-9.csv", "", 30, 4, "pass --missing 7,9"),
        ("labelled-dont-know.sav", "", 24, QUESTIONS, "Read 8, labelled"),
        ("labelled-dont-know.dta", "", 24, QUESTIONS, "Read 8, labelled"),
        ("multi-select-codes.csv", "", 24, QUESTIONS, "--ticks transport"),
        ("code-hides-swamping.csv", "", 24, QUESTIONS, "seconds, which would swamp.*--missing 99"),
        ("code-hides-swamping.csv", "--include seconds", 24, 5, "--missing 99.*seconds.*swamp"),
        ("weight-and-background.csv", "", 24, QUESTIONS, "gender, region.*--weights weight"),
        (
            "redcap-kobo-bookkeeping.csv",
            "",
            24,
            QUESTIONS,
            r"bookkeeping\): survey_complete, _index",
        ),
        ("qualtrics-repeated-name.csv", "", 12, ["Q1", "Q2", "Q3", "Q3 (column 7)"], ""),
        ("qualtrics-repeated-name-new.csv", "", 12, ["Q1", "Q2", "Q3", "Q3 (column 7)"], ""),
        ("hidden-sheet.xlsx", "", 12, 4, "hidden"),
        ("first-row-in-words.csv", "", 11, QUESTIONS, "get the label -1: name Ann"),
        ("preview-rows.csv", "", 21, QUESTIONS, "3 row.s. that are previews"),
        ("row-number.csv", "", None, QUESTIONS, "label -1: row 1"),
        ("one-odd-side-column.csv", "", 24, QUESTIONS, r"own a bike\? hold.*i share one"),
        ("comma-in-name.csv", "--exclude 'All in all, do you cycle?'", 24, QUESTIONS, ""),
        ("comma-in-name.csv", "--exclude 'q1,All in all, do you cycle?,q4'", 24, 2, ""),
        ("other-dont-knows.csv", "", 24, QUESTIONS, "doesn't apply"),
        ("repeated-header.csv", "", 24, QUESTIONS, "repeat the header, first line 14"),
        (
            "not-very-likely.csv",
            "",
            24,
            4,
            "at all likely = 1, not very likely = 2, somewhat.* = 3",
        ),
        ("unknown-scale-and-age.csv", "", 24, QUESTIONS, "at all = 1, a little = 2.*extremely = 5"),
        ("si-no.csv", "", 24, QUESTIONS, "no = 0, sí = 1"),
        ("nominal-words.csv", "--refine categorical", None, 3, "categories in no order"),
        ("nominal-words.csv", "--method lca", None, 3, "family categorical"),
        ("tick-boxes-one-header.csv", "", 24, 5, "4 item.s. as ticked = 1"),
        ("tick-boxes-not-selected.csv", "", 24, 4, "4 item.s. as ticked = 1"),
        ("tick-boxes-one-or-blank.csv", "", 24, 4, "4 item.s. as ticked = 1"),
        ("tick-boxes-one-or-blank.csv", "--scale 1=1,=0", 24, 4, "4 item.s. as ticked = 1"),
        ("latin1-label.sav", "--encoding latin1", 24, 4, ""),
        ("latin1-label.sav", "", 24, 4, "Windows-1252"),
        ("sas-transport.xpt", "", 24, QUESTIONS, ""),
        ("matrix.h5", "", 24, 4, "responses"),
    ],
)
def test_what_is_read_and_said(fit, name, flags, n_subjects, items, said):
    found = fit(name, *shlex.split(flags))
    assert items in (found["items"], found["n_items"])
    assert n_subjects in (None, found["n_subjects"])
    assert re.search(said, " ".join(found["steps"] + found["warnings"]))


def test_em_does_not_stop_early(fit):
    found = fit("em-stops-early.csv", "--weights", "people", "--refine", "bernoulli")
    assert found["log_likelihood"] == pytest.approx(-5721.27, abs=0.01)


def test_the_numbers_behind_words_and_labels():
    def values(name):
        return wg.read_responses(FAULTS / name).values

    np.testing.assert_array_equal(values("number-then-words.csv"), values("plain.csv"))
    assert np.nanmax(values("labelled-dont-know.sav")) == 5
    for name, blank in (
        ("tick-boxes-not-selected.csv", "Not selected"),
        ("tick-boxes-one-or-blank.csv", ""),
    ):
        cells = pd.read_csv(FAULTS / name, keep_default_na=False, index_col=0)
        np.testing.assert_array_equal(values(name), cells != blank)


@pytest.mark.parametrize(
    ("name", "flag", "status", "n_items"),
    [
        ("several-negative-codes.csv", "--missing", 0, 4),
        ("words-and-minus-99.csv", "--missing", 0, 4),
        ("long-no-header.csv", "--layout", 1, 8),
        ("multi-select-codes.csv", "--ticks", 0, 8),
        ("tick-boxes-joined.csv", "--ticks", 0, 8),
        ("nominal-words.csv", "--method", 1, 3),
    ],
)
def test_advice_can_be_followed_as_printed(run, fit, name, flag, status, n_items):
    found = fit(name, *advice_in(run("fit", FAULTS / name, "-k", 2, status=status).err, flag))
    assert found["n_items"] == n_items
    assert not [warning for warning in found["warnings"] if "--" in warning]


def test_an_item_that_few_answered_does_not_set_a_class_apart(run):
    assert not re.search(r"%  rare", run("fit", FAULTS / "rare-item.csv", "-k", 2).out)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("own-id-column.csv", ["--id-column", "ticket"]),
        ("tick-boxes-joined.csv", ["--ticks", "How*"]),
        ("tick-boxes-one-or-blank.csv", []),
        ("labelled-dont-know.sav", ["--method", "lca"]),
        ("nominal-words.csv", ["--method", "lca"]),
    ],
)
def test_predict_reads_as_the_fit_did(run, name, flags):
    run("fit", FAULTS / name, "-k", 2, "--out", "r", "--no-report", *flags)
    assert "warning" not in run("predict", "r", FAULTS / name, "--out", "again.csv").err
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"))


def test_predict_warns_of_another_scale_and_names_only_its_own_flags(run):
    run("fit", FAULTS / "plain.csv", "-k", 2, "--out", "r", "--no-report")
    assert "far outside" in run("predict", "r", FAULTS / "predict-other-scale.csv").err
    refusal = run("predict", "r", FAULTS / "not-very-likely.csv", status=1).err
    assert re.findall(r"--[a-z-]+", refusal) == ["--missing"]


@pytest.mark.parametrize(
    "name", ["qualtrics-repeated-name.csv", "labelled-dont-know.sav", "multi-select-codes.csv"]
)
def test_predict_reads_as_the_first_release_did(run, name):
    """That release fitted these on other items and numbers than this one would."""
    shutil.copytree(ROOT / "tests" / "data" / "released" / "misread" / name, "r")
    run("predict", "r", FAULTS / name, "--out", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"))


def test_the_report_of_categories(run):
    text = report_of(run, "plain.csv", "--refine", "categorical")
    table, answers = pd.read_csv("r/category_probabilities.csv"), pd.read_csv(FAULTS / "plain.csv")
    members = answers[pd.read_csv("r/labels.csv")["class"] == 0]
    shares = [(members[row.item] == row.category).mean() for row in table.itertuples()]
    np.testing.assert_allclose(table["class_0"], shares, atol=1e-3)
    assert f"<td>{shares[0]:.3f} (" in text
    assert "Put in class 1" in text
    report_of(run, "plain.csv")
    assert not Path("r/category_probabilities.csv").exists()


def test_the_report_has_labels_one_stem_and_every_column(run):
    text = report_of(run, "labelled-dont-know.sav", "--items", "q1:q4")
    assert {"Trust in buses", "Woman", "Man"} <= set(re.findall(r"<td>([^<]*)</td>", text))
    text = report_of(run, "long-stems.csv").partition("What was done")[0]
    assert (text.count("Thinking about"), text.count("<td>Trams are clean</td>")) == (1, 2)
    assert ">gender</th>" in report_of(run, "many-other-columns.csv", "--items", "q1:q4")


def test_a_killed_runs_folder_is_cleared_and_a_living_ones_is_not(run):
    from wlcm_gpu._cli.outputs import staged

    Path("r/.incomplete-abcdefgh").mkdir(parents=True)
    with staged(Path("r"), []) as living:
        Path("r/.incomplete-12345678").mkdir()
        run("fit", FAULTS / "plain.csv", "-k", 2, "--out", "r", "--no-report")
        assert [path.name for path in Path("r").glob(".*")] == [living.name]


@pytest.mark.parametrize(("name", "n_items"), [("ipip.csv", 40), ("bfi.csv", 25)])
def test_real_surveys_are_fitted_on_their_questions(run, data_dir, name, n_items):
    found = json.loads(
        run("fit", data_dir / name, "-k", 3, "--json", "--out", "r", "--bootstrap", 0).out
    )
    assert found["n_items"] == n_items
    assert {"age", "gender"} <= set(re.findall(r">(\w+)</th>", Path("r/report.html").read_text()))


def classes_of(run, name, *flags):
    printed = run("fit", FAULTS / name, "--out", "r", "--no-report", *flags)
    return pd.read_csv("r/labels.csv")["class"], printed


@pytest.mark.parametrize("flags", [["-k", 3], []])
def test_classes_from_low_to_high_lower_the_rank(run, flags):
    labels, printed = classes_of(run, "low-middle-high.csv", *flags)
    assert wg.metrics.hamming_error(np.arange(300) // 100, labels) < 0.02
    assert "Lowered the rank to 1" in printed.out
    assert "Lowered" not in classes_of(run, "low-middle-high.csv", "-k", 3, "--rank", 3)[1].out


def test_ratings_and_minutes_get_a_family_each(run, fit):
    labels, _ = classes_of(run, "lca-one-count-family.csv", "-k", 2, "--method", "lca")
    assert wg.metrics.hamming_error(np.arange(300) % 2, labels) == 0
    found = fit("lca-one-count-family.csv", "--method", "lca", "--no-shortcuts")
    assert (found["family"], found["shortcuts"]) == (["categorical"] * 8 + ["normal"] * 5, [])


def test_the_zeros_that_pandas_reads_from_sas(fit):
    found = fit("sas-zeros-by-pandas.csv", "--method", "lca")
    assert found["family"] in ("categorical", "ordinal")
    assert any("7 looks like a code" in warning for warning in found["warnings"])
    with pytest.warns(wg.DataWarning):
        values = wg.read_responses(FAULTS / "sas-zeros-by-pandas.csv").values
    assert set(values.ravel()) == {0, 1, 2, 3, 7}


def test_a_mixtures_shares_and_variances_are_in_every_output(run):
    flags = "-k", 2, "--method", "lca", "--out", "r", "--bootstrap", 0
    printed = run("fit", FAULTS / "lca-one-count-family.csv", *flags).out
    found = json.loads(run("fit", FAULTS / "lca-one-count-family.csv", *flags, "--json").out)
    model, report = wg.load("r/model.npz"), Path("r/report.html").read_text("utf-8")
    for shares in (found["class_shares"], pd.read_csv("r/class_shares.csv")["share"]):
        np.testing.assert_allclose(shares, model.class_shares)
    for table in (pd.DataFrame(found["variances"]), pd.read_csv("r/variances.csv")):
        assert table["item"].tolist() == list(model.items[8:])
        np.testing.assert_allclose(table.iloc[:, 1:], model.variances[8:], rtol=1e-6)
    assert re.search(r"50.0%  q\d \(", printed)  # and not the minutes, which only vary more
    for text in (printed, report, model._repr_html_()):
        assert f"{model.variances[8, 0]:,.5g}" in text
        assert "in model" in text or "In the model" in text


def test_the_model_is_no_worse_than_the_table_shows(run, monkeypatch):
    data = wg.simulate("bernoulli", 600, 9, 4, 1, random_state=1)
    np.save("answers.npy", data.responses)

    # A refit that cannot search at all stands for one that misses the best optimum.
    def hasty(search, k, limits):
        return search.beyond_sample(search.best(search.contest.families[0], k, Limits(1)))

    monkeypatch.setattr(Search, "optimum", hasty)
    flags = "--method", "lca", "--max-k", 5, "--max-iter", 2, "--json"
    found = json.loads(run("fit", "answers.npy", *flags).out)
    line = found["choice"]["table"][found["n_clusters"] - 1]
    assert found["n_clusters"] > 1
    assert found["log_likelihood"] >= line["log_likelihood"] - 1e-6


def test_an_item_without_an_estimate_goes_by_its_name(tmp_path, capsys):
    data = wg.simulate("binomial", 200, 12, 2, 4, random_state=0)
    table = pd.DataFrame(data.responses, columns=[f"q{j}" for j in range(1, 13)])
    table.loc[data.labels == 0, "q7"] = np.nan
    table.to_csv(tmp_path / "survey.csv", index=False)
    assert main(["fit", str(tmp_path / "survey.csv"), "-k", "2", "--method", "rmk"]) == 0
    assert "theta is NaN: item q7 in class" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_report_beside_a_column_of_bytes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = wg.simulate("binomial", 200, 12, 2, 4, random_state=0)
    table = pd.DataFrame(data.responses).add_prefix("q").assign(z=[b"\xff\xd8", b"\xff\xd9"] * 100)
    table.to_parquet("survey.parquet")
    assert main(["fit", "survey.parquet", "-k", "2", "--bootstrap", "0", "--out", "results"]) == 0
    assert "ffd8" in (tmp_path / "results" / "report.html").read_text("utf-8")
