"""Which columns are items, and what their words mean."""

import pickle

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests.support import FORMS


def column(*cells):
    return "id,q\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["ALWAYS", "never ", "Often.", "Rarely"], [5, 1, 4, 2]),
        (["Yes", "no", "Y", "FALSE", "Don't know"], [1, 0, 1, 0, np.nan]),
        (["Agree", "Strongly disagree", "Neutral"], [4, 1, 3]),
        (["Agree", "Strongly disagree", "Disagree"], [3, 1, 2]),
        (
            ["Somewhat agree", "Disagree", "Neither agree nor disagree", "Strongly Agree"],
            [5, 2, 4, 7],
        ),
        (["Very dissatisfied", "Satisfied", "Neutral"], [1, 4, 3]),
    ],
)
def test_known_scales(read, cells, numbers):
    np.testing.assert_array_equal(read(column(*cells)).values[:, 0], numbers)


def test_unknown_words_are_listed_and_never_ordered(read):
    text = column("loud", "soft", "firm", "loud", "soft", "firm")
    for options in ({}, {"items": "q"}):
        with pytest.raises(ValueError, match=r"(?=.*'firm')(?=.*'loud')(?=.*'soft').*scale="):
            read(text, **options)
    assert read(text, scale=["Soft", "Firm", "Loud"]).values[:3, 0].tolist() == [3, 1, 2]
    assert read(text, scale={"soft": -1, "firm": 0, "loud": 1}).values[:3, 0].tolist() == [1, -1, 0]
    with pytest.raises(ValueError, match="Line 5, column 'q' holds 'agre'"):
        read(column("Agree", "Disagree", "Agree", "Agre"))
    with pytest.warns(wg.DataWarning, match="a, b hold words of no known scale"):
        read("l,m,n,a,b\n" + "1,1,1,hot,cold\n2,2,2,cold,hot\n" * 3)
    with pytest.raises(ValueError, match="a, b hold words of no known scale"):  # most questions
        read("n,a,b\n" + "1,hot,cold\n2,cold,hot\n" * 3)


def test_every_column_is_accounted_for():
    table = pickle.loads(pickle.dumps(wg.read_responses(FORMS / "qualtrics.csv")))
    assert table.id_name == "ResponseId"
    assert list(table.other) == ["StartDate", "Progress", "Duration (in seconds)"]
    assert all(name in repr(table) for name in [*table.items, *table.left_out])
    assert wg.read_responses(FORMS / "google-forms.csv").left_out["Comments"] == "free text"


def test_surveymonkeys_two_header_rows(read):
    table = read(
        "Respondent ID,Like it?,Which?,,Rate,,Why?\n"
        ",Response,Tea,Milk,Taste,Price,Open-Ended Response\n"
        "11,Yes,Tea,,5,1,because\n12,No,,Milk,2,2,\n13,Yes,Tea,Milk,4,3,no idea at all\n"
    )
    assert table.items == ["Like it?", "Which?: Tea", "Which?: Milk", "Rate: Taste", "Rate: Price"]
    assert table.values.tolist() == [[1, 1, 0, 5, 1], [0, 0, 1, 2, 2], [1, 1, 1, 4, 3]]


def test_an_identifier_is_known_by_its_values(read):
    rows = "".join(f"{100 + i},{i % 5},{i % 3}\n" for i in range(12))
    assert read("laufnummer,a,b\n" + rows).items == ["a", "b"]
    assert read(rows).items == ["V2", "V3"]


@pytest.mark.parametrize(
    ("items", "expected"),
    [("Q2:Q4", "234"), ("q4, Q1", "41"), (["Q1", "Q3:Q4"], "134"), ("Q*", "1234"), ("Q[13]", "13")],
)
def test_items_by_name_range_and_pattern(items, expected):
    table, clean = (wg.read_responses(FORMS / "clean.csv", one) for one in (items, None))
    assert table.items == [f"Q{digit}" for digit in expected]
    np.testing.assert_array_equal(table.values, clean.values[:, [int(d) - 1 for d in expected]])


@pytest.mark.parametrize(
    ("items", "message"), [("Q1:Q9", "'Q9'"), ("Q3:Q1", "backwards"), ("", "empty")]
)
def test_items_that_are_not_there(items, message):
    with pytest.raises(ValueError, match=message):
        wg.read_responses(FORMS / "clean.csv", items)


def test_warnings_of_codes_and_of_a_swamping_column(read):
    rows = [f"{1 + i % 5},{1 + i % 4},{1 + i % 3},{20 + 7 * i % 50}" for i in range(40)]
    with pytest.warns(wg.DataWarning, match="age.*swamp"):
        read("\n".join(["a,b,c,age", *rows]), include="age")
    for code in (999, 9, -1):
        with pytest.warns(wg.DataWarning, match=rf"missing=\[{code}\]"):
            read("\n".join(["a,b,c,age", *rows, f"{code},1,1,30"]), exclude="age")


def test_the_long_layout(read):
    text = "who,what,said,sex\nb,x,Yes,f\na,x,No,m\nb,y,No,f\n"
    with pytest.raises(ValueError, match="long_columns="):
        read(text, layout="long")
    options = {"layout": "long", "long_columns": ["who", "what", "said"]}
    table = read(text, **options)
    np.testing.assert_array_equal(table.values, [[1, 0], [0, np.nan]])
    assert (table.ids.tolist(), table.other["sex"].tolist()) == (["b", "a"], ["f", "m"])
    with pytest.raises(ValueError, match=r"twice: at line 2.*line 5"):
        read(text + "b,x,No,f\n", **options)


def test_row_numbers_are_no_item_wherever_they_stand(read):
    table = read("a,b,nth\n" + "".join(f"{i % 3},{i * i % 3},{i}\n" for i in range(12)))
    assert (table.items, table.left_out) == (["a", "b"], {"nth": "row numbers"})


def test_text_about_items_in_rows_is_no_subject(read):
    text = "s1,s2,s3,s4,item,wording\n1,2,3,4,Q1,I like tea\n4,4,2,1,Q2,I like milk\n"
    table = read(text, layout="items-in-rows")
    assert (table.items, table.values.T.tolist()) == (["Q1", "Q2"], [[1, 2, 3, 4], [4, 4, 2, 1]])


def test_a_name_that_is_also_an_answer(read):
    assert len(read("no,yes\nyes,yes\nno,no\nno,yes\n").values) == 4
    assert read("No,Y,N\n" + "".join(f"{i},{i % 3},{i % 4}\n" for i in range(9))).items == [
        "Y",
        "N",
    ]


def table_with(**others):
    ratings = np.random.default_rng(0).integers(1, 6, (60, 6))
    return pd.DataFrame(ratings).add_prefix("q").assign(**others)


def test_what_is_set_aside_beside_ratings_can_be_brought_back(read):
    rng = np.random.default_rng(1)
    table = table_with(wt=rng.random(60), Age=rng.integers(18, 80, 60), sex=np.arange(60) % 2)
    table["sum_score"] = table.iloc[:, :6].sum(axis=1)
    table.insert(2, "education", table["q0"].to_numpy()[::-1])  # one of the topics that were rated
    found = read(table.to_csv(index=False))
    assert found.left_out == {
        "wt": "weights",
        "Age": "background",
        "sex": "background",
        "sum_score": "totals",
    }
    assert read(table.to_csv(index=False), include="sex").items == [*found.items, "sex"]


@pytest.mark.filterwarnings("ignore")
def test_measurements_and_counts_keep_all_their_columns(read):
    rng = np.random.default_rng(0)
    sizes = pd.DataFrame(rng.lognormal([5, 4, 3, 0, 7], 0.2, (60, 5)))
    assert not read(
        sizes.to_csv(index=False, header=["height", "weight", "age", "ratio", "time"])
    ).left_out
    words = pd.DataFrame(rng.poisson(200 / np.arange(1, 400) ** 1.2, (60, 399))).add_prefix("w_")
    assert not read(words.to_csv(index=False)).left_out


@pytest.mark.parametrize("separator", ",;")
def test_a_list_of_codes_is_no_decimal_and_a_decimal_no_list(read, separator):
    table = table_with(modes=["1,3", "2", "2,4", "4"] * 15, grade=["1,5", "2", "2,5", "3,5"] * 15)
    found = read(table.to_csv(index=False, sep=separator), items="grade,modes")
    assert found.items == ["grade", "modes: 1", "modes: 2", "modes: 3", "modes: 4"]
    assert found.values[:2].tolist() == [[1.5, 1, 0, 1, 0], [2, 0, 1, 0, 0]]


def test_numbers_before_units_are_no_codes(read):
    with pytest.raises(wg.InputError, match="6 months"):
        read(column(*["6 months", "1 year", "2 years"] * 2))
    assert np.isnan(read(column("1 Good", "2 Bad", "9 Don't know")).values[2])


def test_a_row_of_dashes_and_a_constant_remark_are_no_answers(read):
    head, body = table_with(remarks="checked").to_csv(index_label="id").split("\n", 1)
    found = read(f"{head}\n,-,-,-,-,-,-,-\n{body}")
    np.testing.assert_array_equal(found.values, table_with())
