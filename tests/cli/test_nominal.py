"""No mean of codes in no order is shown: an answer's probability stands in its place."""

import base64
import dataclasses
import html
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import wlcm_gpu as wg
from wlcm_gpu._model.results import summary

N = 400
IS_SECOND = np.arange(N) >= 240
# Each item's words in alphabetical order, and their probabilities in the two classes. The classes
# differ most in travel, but have the same mean of its codes. They differ least in pet.
WORDS = {
    "travel": (["bike", "ferry", "tram"], [0.02, 0.96, 0.02], [0.6, 0.0, 0.4]),
    "drink": (["cider", "juice", "tea"], [0.8, 0.1, 0.1], [0.05, 0.15, 0.8]),
    "fruit": (["fig", "pear", "plum"], [0.1, 0.2, 0.7], [0.7, 0.2, 0.1]),
    "pet": (
        ["cat", "dog", "eel", "hen", "newt"],
        [0.6, 0.1, 0.1, 0.1, 0.1],
        [0.3, *[0.1] * 3, 0.4],
    ),
}
FIT = "fit", "t.csv", "-k", 2, "--method", "lca", "--bootstrap", 0, "--out", "o"


@pytest.fixture
def answers(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            item: np.where(IS_SECOND, rng.choice(words, N, p=second), rng.choice(words, N, p=first))
            for item, (words, first, second) in WORDS.items()
        }
    )
    table["q1"] = 1 + rng.binomial(4, 0.5 + 0.02 * IS_SECOND)
    table["age"] = rng.normal(40 + 5 * IS_SECOND, 10).round()
    table.to_csv("t.csv", index=False)
    return table


def probability(item, word):
    """In each class, as the command wrote it."""
    table = pd.read_csv("o/category_probabilities.csv").set_index(["item", "label"])
    return table.loc[(item, word)].filter(like="class_").to_numpy(float)


def shown_for(item, word):
    own, other = probability(item, word)
    return f"{item} = {word} ({own:.0%}, {other:.0%})"


def test_the_summary_has_words_in_the_terminal_and_after_loading(run, answers):
    printed, fit = run(*FIT).out, wg.load("o/model.npz")
    assert fit.metadata["categories"]["travel"] == [[1, "bike"], [2, "ferry"], [3, "tram"]]
    for text in (printed, repr(fit), html.unescape(fit._repr_html_())):
        assert (
            f"{shown_for('travel', 'ferry')}; {shown_for('drink', 'cider')}; fruit = plum" in text
        )
        assert "travel = bike" in text
        assert not re.search(r"(travel|drink|fruit|pet) \(", text)


def test_the_order_of_the_codes_changes_no_summary(run, answers):
    def described():
        run(*FIT, "--no-report")
        fit = wg.load("o/model.npz")
        contrasts = [list(map(str, own)) for own in summary.distinctive(fit, 5)]
        return str((contrasts, summary.profile_of(fit).names)), summary.most_telling(
            fit, 2
        ).tolist()

    before, telling = described()
    renamed = {"ferry": "zzferry", "cider": "zzcider", "cat": "zzcat"}
    answers.replace(renamed).to_csv("t.csv", index=False)
    after, telling_after = described()
    assert "zzferry" in after
    assert after.replace("zz", "") == before
    assert telling == telling_after == [0, 1]


@pytest.mark.parametrize(
    "flags",
    [
        ["--refine", "categorical"],
        ["--covariates", "age", "--covariates-method", "one-step"],
        ["--class-order", "1,0", "--class-names", "few,many"],
    ],
    ids=["refine", "one step", "relabel"],
)
def test_later_steps_keep_the_words(run, answers, flags):
    assert "travel = ferry" in run(*FIT, *flags).out
    assert "travel = ferry" in repr(wg.load("o/model.npz"))
    assert "travel = ferry" in Path("o/report.html").read_text("utf-8")


def test_the_tables_leave_the_means_of_codes_empty(run, answers):
    run(*FIT, "--bootstrap", 5, "--standard-errors", "--no-report")
    theta, items = (pd.read_csv(f"o/{n}.csv", index_col=0) for n in ("theta", "item_statistics"))
    assert theta.shape == (5, 6)
    assert theta.loc[list(WORDS)].isna().all(axis=None)
    assert theta.loc["q1"].notna().all()
    assert items.loc[list(WORDS), ["mean", "sd"]].isna().all(axis=None)
    assert items.loc["q1", "mean"] == pytest.approx(answers["q1"].mean())
    assert items.loc["travel", "commonest"] == "ferry"
    assert items.loc["travel", "commonest_share"] == (answers["travel"] == "ferry").mean()
    estimates = pd.read_csv("o/estimates.csv")
    assert set(estimates.query("parameter == 'theta'")["item"]) == {"q1"}


def test_the_report_has_probabilities_for_words_and_means_for_numbers(run, answers):
    answers.replace("ferry", "<b>ferry").mask(np.eye(N, 6, dtype=bool)).to_csv("t.csv", index=False)
    run(*FIT)
    text, (own, _) = Path("o/report.html").read_text("utf-8"), probability("travel", "<b>ferry")
    assert "<b>ferry" not in text
    assert f"<td>travel = &lt;b&gt;ferry</td><td>{own:.0%} ▲</td>" in text
    assert f"<td>travel = &lt;b&gt;ferry</td><td>{own:.3f} (" in text
    assert "<td>travel</td><td>399</td><td>–</td><td>–</td><td>&lt;b&gt;ferry (" in text
    assert f"<td>q1</td><td>{wg.load('o/model.npz').theta[4, 0]:.3f} (" in text
    for image in re.findall(r'base64,([^"]*)"', text)[:2]:  # the profiles and the heat map
        words = set(ElementTree.fromstring(base64.b64decode(image)).itertext())
        assert {"travel = <b>ferry", "q1"} <= words


def test_the_plots_draw_the_probability_of_the_most_telling_answer(run, answers):
    run(*FIT, "--no-report")
    fit = wg.load("o/model.npz")
    lines = wg.plot.profiles(fit, ax=Figure().subplots()).lines
    image = wg.plot.heatmap(fit, ax=Figure().subplots()).images[0]
    for drawn in (np.transpose([line.get_xdata() for line in lines]), image.get_array()):
        np.testing.assert_allclose(drawn[0], probability("travel", "ferry"), atol=1e-6)
        np.testing.assert_allclose(drawn[4], fit.theta[4])


def test_an_item_under_its_label_keeps_its_words(run, answers):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(answers, "t.sav", column_labels={"travel": "Way to work"})
    assert "Way to work = ferry" in run("fit", "t.sav", *FIT[2:], "--no-report").out


def test_codes_without_words_stand_for_themselves(run, answers):
    run(*FIT, "--no-report")
    fit = dataclasses.replace(wg.load("o/model.npz"), metadata={"categories": {"travel": []}})
    assert "travel = 2 (" in repr(fit)


def test_a_fit_without_probabilities_shows_nothing_for_the_codes():
    codes = pd.DataFrame({"travel": 1 + 8 * IS_SECOND, "q1": 2 + IS_SECOND})
    fit = wg.rmk(codes, 2, random_state=0)
    for other in (["travel"], {"travel": "by what means"}):  # a caller's own metadata
        assert "travel (1, 9)" in repr(dataclasses.replace(fit, metadata={"categories": other}))
    fit = dataclasses.replace(fit, metadata={"categories": {"travel": []}})
    assert "travel" not in repr(fit)
    drawn = wg.plot.heatmap(fit, ax=Figure().subplots()).images[0].get_array()
    assert drawn.tolist() == [[None, None], [2, 3]]
