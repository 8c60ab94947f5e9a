"""Small files whose columns were misunderstood, and the right reading of each."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import wlcm_gpu as wg
from tests.support import ROOT

FAULTS = ROOT / "tests" / "data" / "faults"
QUESTIONS = ["q1", "q2", "q3", "q4"]
AGREEMENT = [
    "Strongly disagree",
    "Somewhat disagree",
    "Neither agree nor disagree",
    "Somewhat agree",
    "Strongly agree",
]
QUALITY = ["Very poor", "Poor", "Fair", "Good", "Very good"]
SPANISH = ["Nunca", "Raramente", "A veces", "A menudo", "Siempre"]


def read(name, doubt=None, **options):
    """The table, which must come with just one warning if there is a doubt, and else with none."""
    if doubt is None:
        return wg.read_responses(FAULTS / name, **options)
    with pytest.warns(wg.DataWarning, match=doubt) as said:
        table = wg.read_responses(FAULTS / name, **options)
    assert len(said) == 1
    assert "wlcm-gpu describe" in str(said[0].message)
    return table


def cells(name):
    if name.endswith(".sav"):
        return pyreadstat.read_sav(FAULTS / name)[0].astype(float)
    return pd.read_csv(FAULTS / name)


def numbered(frame, words):
    numbers = {word: i for i, word in enumerate(words, start=1)}
    return frame.apply(lambda column: column.map(numbers))


def test_codes_that_differ_by_item():
    given = cells("codes-differ-by-item.csv")
    expected = given.mask(given == 88).mask(given.isin([8, 9]) & given.columns.str.match("a"))
    assert given.filter(like="b").isin([8, 9]).sum().sum() == 52
    table = read("codes-differ-by-item.csv", "Kept 8, 9 as answers to b1", missing=[8, 9, 88])
    assert_array_equal(table.values, expected)
    with pytest.warns(wg.DataWarning, match="a4, 8, 9 look like.*b4, 88 looks like") as said:
        wg.read_responses(FAULTS / "codes-differ-by-item.csv")
    assert "missing=" not in str(said[0].message)


def test_a_code_in_the_midst_of_every_scale_is_still_a_code():
    given = cells("low-middle-high.csv")
    assert_array_equal(read("low-middle-high.csv", missing=3).values, given.mask(given == 3))


def test_a_zero_for_a_skipped_rating():
    given = cells("zero-for-skipped.csv")
    assert_array_equal(read("zero-for-skipped.csv", r"0 looks like.*missing=\[0\]").values, given)
    assert_array_equal(read("zero-for-skipped.csv", missing=0).values, given.mask(given == 0))


@pytest.mark.parametrize(
    ("name", "codes", "doubt"),
    [
        ("foreign-label-on-code.sav", [-4], None),
        ("unsure-in-the-middle.sav", [-98, -96], "-96.*-98"),
        ("text-codes-with-labels.sav", [6], None),
    ],
)
def test_labelled_codes(name, codes, doubt):
    given = cells(name)
    assert given.isin(codes).any(axis=None)
    assert_array_equal(read(name, doubt).values, given.mask(given.isin(codes)))


@pytest.mark.parametrize(
    ("labels", "values", "gaps"),
    [
        ({-2: "helemaal oneens", 2: "helemaal eens"}, [-2, -1, 0, 1, 2], []),
        ({-1: "minder", 0: "gelijk", 1: "meer"}, [-1, 0, 1], []),
        ({-1: "en osaa sanoa", 0: "ei koskaan", 4: "aina"}, [-1, 0, 1, 2, 3, 4], [-1]),
        ({1: "nunca", 4: "siempre", 9: "ns/nc"}, [1, 2, 3, 4, 9], [9]),
        ({1: "soha", 4: "mindig", 99: "nem tudja"}, [1, 2, 3, 4, 99], [99]),
        ({0: "never", 7: "every day"}, [0, 1, 2, 7], []),
        ({1: "Does not apply", 4: "Applies fully"}, [1, 2, 3, 4], []),
        ({0: "Not applicable", 1: "low", 4: "high"}, [0, 1, 2, 3, 4], [0]),
        ({1: "yes", 2: "no", 3: "don't know", 4: "other"}, [1, 2, 3, 4], [3]),
        ({1: "low", 2: "refused", 3: "high"}, [1, 2, 3], [2]),
    ],
)
@pytest.mark.filterwarnings("ignore:Read|Far from")
def test_which_labelled_codes_are_on_the_scale(labels, values, gaps, tmp_path):
    given = pd.DataFrame(np.random.default_rng(0).choice(values, (60, 4)), columns=QUESTIONS)
    each = dict.fromkeys(QUESTIONS, labels)
    pyreadstat.write_sav(given, tmp_path / "t.sav", variable_value_labels=each)
    assert_array_equal(wg.read_responses(tmp_path / "t.sav").values, given.mask(given.isin(gaps)))


def test_ordered_categories_without_dont_know(tmp_path):
    given = pd.read_parquet(FAULTS / "ordered-dont-know.parquet").astype(object)
    expected = numbered(given, ["Never", "Sometimes", "Often"])
    assert_array_equal(read("ordered-dont-know.parquet").values, expected)
    words = ["cold", "Not sure", "hot"]
    pd.DataFrame({"q": pd.Categorical(words * 3, words, True)}).to_parquet(tmp_path / "t.parquet")
    assert wg.read_responses(tmp_path / "t.parquet").values[:3, 0].tolist() == [1, 2, 3]


def test_two_scales_of_agreement():
    table, given = read("two-agreement-scales.csv", "q5"), cells("two-agreement-scales.csv")
    assert_array_equal(table.values[:, :4], numbered(given[QUESTIONS], AGREEMENT))
    short = ["Disagree", "Neither agree nor disagree", "Agree"]
    assert_array_equal(table.values[:, 4:], numbered(given[["q5"]], short))


def test_an_item_whose_ends_nobody_chose_keeps_its_batterys_numbers(tmp_path):
    given = cells("two-agreement-scales.csv")[QUESTIONS].assign(q5=AGREEMENT[3:] * 20)
    given.to_csv(tmp_path / "t.csv", index=False)
    assert_array_equal(wg.read_responses(tmp_path / "t.csv").values, numbered(given, AGREEMENT))


def test_a_scale_recodes_numbers(tmp_path):
    scale, given = {1: 0, 2: 0, 3: 0, 4: 1, 5: 1}, cells("low-middle-high.csv")
    assert_array_equal(read("low-middle-high.csv", scale=scale).values, given > 3)
    np.save(tmp_path / "t.npy", given)
    assert_array_equal(wg.read_responses(tmp_path / "t.npy", scale=scale).values, given > 3)
    with pytest.raises(wg.InputError, match="no item has just those"):
        read("low-middle-high.csv", scale={6: 0, 7: 1})
    with pytest.raises(wg.InputError, match="holds '0'"):
        read("zero-for-skipped.csv", scale=scale)


@pytest.mark.parametrize(
    ("name", "doubt", "items"),
    [
        ("subscale-means.csv", None, [f"q{j}" for j in range(1, 9)]),
        ("codes-beside-ratings.csv", "Took course", ["course", *(f"q{j}" for j in range(1, 7))]),
        ("declared-nominal.sav", None, QUESTIONS),
        ("item-named-like-bookkeeping.csv", None, [*QUESTIONS, "progress", "status"]),
        ("sosci-bookkeeping.csv", None, [f"AB01_0{j}" for j in range(1, 5)]),
        ("many-options.csv", "ticks='tools'", QUESTIONS),
    ],
)
def test_which_columns_are_questions(name, doubt, items):
    table = read(name, doubt)
    assert table.items == items
    assert [name for name, why in table.left_out.items() if why == "identifier"] in (
        [],
        ["respondent"],
        ["CASE"],
    )


def test_many_options_can_be_split():
    table, given = read("many-options.csv", ticks="tools"), cells("many-options.csv")
    expected = given["tools"].str.get_dummies(";")
    assert table.items[4:] == [f"tools: {option}" for option in expected]
    assert_array_equal(table.values[:, 4:], expected)


def test_the_method_changes_neither_the_items_nor_the_draft(run):
    for name in ("method-changes-items.csv", "nominal-words.csv"):
        run("describe", FAULTS / name, "--out", "draft.csv")
        run("fit", FAULTS / name, "-k", 2, "--method", "lca", "--out", "r", "--no-report")
        assert Path("r/columns.csv").read_bytes() == Path("draft.csv").read_bytes()
    for method in ("sck", "rmk", "lca"):
        flags = "-k", 2, "--json", "--method", method
        found = json.loads(run("fit", FAULTS / "method-changes-items.csv", *flags).out)
        assert found["items"] == QUESTIONS


def test_a_scale_for_each_battery(run):
    given = cells("two-unknown-scales.csv")
    expected = np.c_[numbered(given.iloc[:, :4], QUALITY), numbered(given.iloc[:, 4:], SPANISH)]
    assert_array_equal(read("two-unknown-scales.csv", scale=[QUALITY, SPANISH]).values, expected)
    backwards = "--scale", ",".join(QUALITY[::-1]), "--scale", ",".join(SPANISH)
    run("describe", FAULTS / "two-unknown-scales.csv", *backwards, "--out", "c.csv")
    expected[:, :4] = 6 - expected[:, :4]
    assert_array_equal(read("two-unknown-scales.csv", columns="c.csv").values, expected)


def test_unordered_words_get_no_mean(run):
    printed = run("fit", FAULTS / "two-unknown-scales.csv", "-k", 2, "--method", "lca").out
    assert "Read 4 item(s) as categories in no order" in printed
    assert not [j for j in range(1, 5) if f"use{j} (" in printed]
    printed = run(
        "fit", FAULTS / "two-unknown-scales.csv", "-k", 2, "--method", "lca", "--items", "use*"
    ).out
    assert any(f" = {word} (" in printed for word in SPANISH)


def test_symptoms_and_words_before_numbers():
    days = ["Not at all", "Several days", "More than half the days", "Nearly every day"]
    assert_array_equal(read("symptom-words.csv").values, numbered(cells("symptom-words.csv"), days))
    words = ["Cold - 1", "2", "3", "4", "Hot - 5"]
    expected = numbered(cells("words-then-number.csv").astype(str), words)
    assert_array_equal(read("words-then-number.csv").values, expected)


@pytest.mark.parametrize(
    "words",
    [
        ["Poor", "Fair", "Good", "Very good", "Excellent"],
        ["Very bad", "Bad", "Neither good nor bad", "Good", "Very good"],
        ["Poor", "Fair", "Average", "Good", "Excellent"],
        ["Low", "Medium", "High"],
        ["None", "Mild", "Moderate", "Severe"],
        ["None of the time", "A little of the time", "Some of the time", "Most of the time"],
        ["Not true", "Somewhat true", "Certainly true"],
        ["Very difficult", "Difficult", "Neither easy nor difficult", "Easy", "Very easy"],
    ],
    ids=lambda words: words[0],
)
def test_scales_of_symptoms_and_quality(words, tmp_path):
    expected = np.random.default_rng(0).integers(1, len(words) + 1, (40, 4))
    pd.DataFrame(np.array(words)[expected - 1], columns=QUESTIONS).to_csv(tmp_path / "t.csv")
    assert_array_equal(wg.read_responses(tmp_path / "t.csv").values, expected)


def test_one_slip_is_one_gap():
    table = read("one-slip-loses-item.csv", "Line 9, column 'q3' holds 'see my note'")
    assert_array_equal(table.values, numbered(cells("one-slip-loses-item.csv"), AGREEMENT))
    assert np.isnan(table.values).sum() == 1


def test_a_level_that_only_other_items_had_in_the_fit(run):
    flags = "-k", 2, "--method", "lca", "--out", "r", "--no-report"
    run("fit", FAULTS / "level-unseen-in-fit.csv", *flags)
    printed = run("predict", "r", FAULTS / "level-unseen-in-fit-new.csv", "--out", "new.csv")
    assert "never had in the fit, such as 'I am neutral' in q1" in printed.err
    old, new = (pd.read_csv(name)["class"] for name in ("r/labels.csv", "new.csv"))
    assert wg.metrics.hamming_error(old, new) < 0.1


@pytest.mark.parametrize(
    ("words", "doubt"),
    [
        (["Never", "Sometimes", "Often", "Frequently"], "'frequently' and 'often' as one level"),
        (["Disagree", "Not sure", "Agree"], "'not sure' as no answer.*middle level"),
    ],
)
def test_words_that_may_be_levels_of_their_own(words, doubt, tmp_path):
    pd.DataFrame({"a": words * 10, "b": words[::-1] * 10}).to_csv(tmp_path / "t.csv")
    with pytest.warns(wg.DataWarning, match=doubt):
        wg.read_responses(tmp_path / "t.csv")


def test_a_rating_beside_its_dummies_is_no_total(tmp_path):
    given = cells("low-middle-high.csv")
    dummies = pd.get_dummies(given["q0"], prefix="is", drop_first=True, dtype=int)
    pd.concat([given[["q0"]], dummies, given.iloc[:, 1:] > 3], axis=1).to_csv(tmp_path / "t.csv")
    assert "q0" in wg.read_responses(tmp_path / "t.csv").items


def test_categories_beside_yes_and_no_are_items_and_beside_ratings_are_named(run):
    given = cells("method-changes-items.csv").drop(columns="PLZ")
    flags = "-k", 2, "--json", "--method", "lca"
    given.to_csv("ratings.csv", index=False)
    found = json.loads(run("fit", "ratings.csv", *flags).out)
    assert "Left out Wohnort, Beruf, Stand" in found["warnings"][0]
    given.assign(**(given[QUESTIONS] > 3)).to_csv("yes-no.csv", index=False)
    assert json.loads(run("fit", "yes-no.csv", *flags).out)["items"] == list(given)
    assert "Wohnort, Beruf, Stand hold words" in run("fit", "yes-no.csv", "-k", 2).err


@pytest.mark.parametrize("statistics", [["mean"], ["mean", "std", "min", "max"]])
def test_statistics_below_a_table_and_a_note_beside_it_are_no_answers(statistics, tmp_path):
    given = cells("low-middle-high.csv")
    whole = pd.concat([given, given.agg(statistics).round(2)])
    whole[""] = np.where(np.arange(len(whole)) == 5, 12, np.nan)
    whole.to_excel(tmp_path / "t.xlsx", index=len(statistics) > 1, index_label="id")
    assert_array_equal(wg.read_responses(tmp_path / "t.xlsx").values, given)


def test_a_last_subject_called_max_stays(tmp_path):
    (tmp_path / "t.csv").write_text("name,a,b\nAnn,1,2\nBo,3,1\nMax,2,2\n")
    assert wg.read_responses(tmp_path / "t.csv").ids.tolist() == ["Ann", "Bo", "Max"]
