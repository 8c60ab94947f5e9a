"""The description of the columns: its draft, its edits, its mistakes, and a model's copy of it."""

import csv
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import wlcm_gpu as wg
from tests import tables
from tests.support import ROOT
from wlcm_gpu._io.columns import notation

DATA = ROOT / "tests" / "data"
SAMPLES = [
    *sorted((DATA / "faults").iterdir()),
    *sorted((DATA / "forms").iterdir()),
    DATA / "released-2" / "survey.csv",
]
OPTIONS = {  # without which a file is refused
    "long.csv": {"layout": "long"},
    "long-no-header.csv": {"layout": "long"},
    "items-in-rows.csv": {"layout": "items-in-rows"},
    "two-members.xpt": {"sheet": "A"},
    "embedding-only.h5ad": {"sheet": "obsm/X_umap"},
}
N = 300
RNG = np.random.default_rng(0)
HIGH = np.arange(N) % 2
SURVEY = pd.DataFrame(
    {
        "id": [f"r{i}" for i in range(N)],
        **{f"q{j}": 1 + RNG.binomial(4, 0.25 + 0.5 * HIGH) for j in range(1, 5)},
        "heat": np.array(["warm", "cold", "hot"])[(RNG.random(N) < 0.3) * 1 + HIGH],
        "visits": RNG.poisson(1 + 3 * HIGH),
        "tools": RNG.choice(["saw;axe", "axe", "saw", "axe;pick", "pick;saw", ""], N),
        "age": np.where(np.arange(N) % 50 == 0, 0, RNG.integers(18, 80, N)),
        "region": RNG.integers(1, 4, N),
        "weight": RNG.uniform(0.5, 2, N).round(3),
    }
)
HEADER = "column,role,kind,levels,missing,note\n"


def outcome(path, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            table = wg.read_responses(path, **options)
        except wg.InputError:
            return None
    values = table.values[:]
    same = ("items", "id_name", "scales", "nominal", "ticks", "kinds", "value_labels")
    return {
        "values": values.toarray() if scipy.sparse.issparse(values) else np.asarray(values),
        "dtype": values.dtype,
        "ids": table.ids.tolist(),
        "other": table.other.map(repr).to_dict("list"),
        "left out": sorted(table.left_out),
        "description": table.columns.to_frame().drop(columns="note").to_numpy().tolist(),
        **{name: getattr(table, name) for name in same},
    }


@pytest.mark.one_in(3)
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_the_unedited_draft_changes_nothing(run, path):
    options = OPTIONS.get(path.name, {})
    run("describe", path, "--out=c.csv", *(f"--{name}={one}" for name, one in options.items()))
    plain = outcome(path, **options)
    np.testing.assert_equal(outcome(path, columns="c.csv", **options), plain)
    if plain is None:  # its words have no order
        plain = outcome(path, unordered=True, **options)
        assert plain is not None
        np.testing.assert_equal(outcome(path, columns="c.csv", unordered=True, **options), plain)


@pytest.fixture
def edited(run):
    """Write the survey and its draft, with some fields of some lines changed."""
    SURVEY.to_csv("s.csv", index=False)

    def edited(source="s.csv", flags=(), **lines):
        text = run("describe", source, *flags).out
        draft = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False, index_col=0)
        for name, fields in lines.items():
            draft.loc[name, list(fields)] = list(fields.values())
        draft.to_csv("c.csv")
        return "c.csv"

    return edited


EDITS = {
    "q1": {"levels": "5|4|3|2|1"},
    "q2": {"missing": "3"},
    "q3": {"kind": "binary", "levels": "1=0|2=0|3=0|4=1|5=1"},
    "q4": {"kind": "measure"},
    "heat": {"role": "item", "kind": "ordinal", "levels": "cold|warm|hot"},
    "visits": {"role": "item", "kind": "count", "levels": ""},
    "tools": {"role": "item"},
    "age": {"missing": "0"},
    "region": {"kind": "nominal"},
    "weight": {"role": "weight"},
}
EXPECTED = pd.DataFrame(
    {
        "q1": 6 - SURVEY["q1"],
        "q2": SURVEY["q2"].mask(SURVEY["q2"] == 3),
        "q3": SURVEY["q3"] > 3,
        "q4": SURVEY["q4"],
        "heat": SURVEY["heat"].map({"cold": 1, "warm": 2, "hot": 3}),
        "visits": SURVEY["visits"],
        **{f"tools: {one}": SURVEY["tools"].str.contains(one) for one in ("axe", "pick", "saw")},
    }
).astype(float)


@pytest.mark.parametrize("source", ["s.csv", "s.xlsx", "s.parquet", "on disk"])
def test_every_field_does_what_it_says(edited, source, monkeypatch):
    columns, options = edited(**EDITS), {}
    SURVEY.to_excel("s.xlsx", index=False)
    SURVEY.to_parquet("s.parquet")
    if source == "on disk":
        tables.in_small_pieces(monkeypatch)
        source, options = "s.parquet", {"max_bytes": 1000}
    table = wg.read_responses(source, columns=columns, **options)
    assert isinstance(table.values, np.ndarray) == (not options)
    assert table.items == list(EXPECTED)
    assert_array_equal(table.values[:], EXPECTED)
    assert_array_equal(table.other["age"], SURVEY["age"].mask(SURVEY["age"] == 0))
    assert_array_equal(table.weights, SURVEY["weight"])
    assert table.ids.tolist() == SURVEY["id"].tolist()


def test_the_fit_follows_the_description_and_predict_follows_the_fit(run, edited):
    flags = "-k", 2, "--method", "lca", "--covariates", "age,region", "--no-report", "--json"
    found = json.loads(run("fit", "s.csv", "--columns", edited(**EDITS), *flags, "--out=r").out)
    families = ["categorical"] * 2 + ["bernoulli", "normal", "categorical", "poisson"]
    families += ["bernoulli"] * 3
    assert found["family"] == families
    options = {"sample_weight": SURVEY["weight"], "nan_policy": "omit", "random_state": 0}
    expected = wg.lca(EXPECTED, 2, family=families, **options)
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=0.01)
    assert len(pd.read_csv("r/class_covariates.csv")) == 4  # a constant, age and two regions

    Path("c.csv").unlink()
    SURVEY.iloc[::-1, ::-1].to_csv("new.csv", index=False)
    run("predict", "r", "new.csv", "--out", "again.csv")
    again = pd.read_csv("again.csv")[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(again, pd.read_csv("r/labels.csv"), atol=1e-6)
    SURVEY.assign(q3=6).to_csv("new.csv", index=False)
    assert "column 'q3' holds '6'" in run("predict", "r", "new.csv", status=1).err


def test_a_results_folder_repeats_its_fit_without_the_flags(run, edited):
    flags = "--items", "q3,q1,q2,tools", "--missing", 5, "--weights", "weight"
    run("fit", "s.csv", "-k", 2, *flags, "--out", "r", "--no-report")
    run("fit", "s.csv", "-k", 2, "--columns", "r/columns.csv", "--out", "again", "--no-report")
    for name in ("labels.csv", "theta.csv"):
        assert Path("again", name).read_text() == Path("r", name).read_text()


def test_flags_apply_on_top(edited):
    table = wg.read_responses(
        "s.csv", columns=edited(**EDITS), exclude="tools,heat,visits", missing=5
    )
    assert table.items == ["q1", "q2", "q3", "q4"]
    assert_array_equal(table.values[:, 0], EXPECTED["q1"].mask(SURVEY["q1"] == 5))


@pytest.mark.parametrize("absent", [None, "missing"])
def test_a_long_table_is_described_by_its_items(edited, absent):
    SURVEY.melt("id", ["q1", "q2", "q3", "heat"], "item", "answer").to_csv("l.csv", index=False)
    edits = {name: EDITS[name] for name in ("q1", "q2", "q3", "heat")}
    columns = edited("l.csv", ["--layout=long"], **edits)
    values = wg.read_responses("l.csv", layout="long", columns=columns, absent=absent).values
    expected = EXPECTED[list(edits)]
    assert_array_equal(*((values.toarray(), expected.fillna(0)) if absent else (values, expected)))


def test_a_matrix_is_described_too(edited):
    np.save("m.npy", SURVEY[["q1", "q2", "q3", "q4"]].to_numpy(np.int8))
    edits = {f"V{j}": EDITS[f"q{j}"] for j in (1, 2, 3)} | {"V4": {"role": "ignore"}}
    columns = edited("m.npy", **edits)
    for options in ({}, {"max_bytes": 100}):
        table = wg.read_responses("m.npy", columns=columns, **options)
        assert_array_equal(table.values[:], EXPECTED.iloc[:, :3])
    with pytest.raises(wg.InputError, match="V2 holds 5, which is not among its levels"):
        wg.read_responses("m.npy", columns=edited("m.npy", V2={"levels": "1|2|3|4"}))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("q2,question", "line 3 of c.csv, the role is 'question'"),
        ("q2,,ordinal", "line 3 of c.csv, there is no role"),
        ("q2,item,likert", "line 3 of c.csv, the kind is 'likert'"),
        (",item", "line 3 of c.csv, the column has no name"),
        ("q1,item", "Line 3 of c.csv has the column 'q1', as line 2"),
        ("q22,item", "Line 3 of c.csv describes 'q22'.*Did you mean q2"),
        ("q2,item,ordinal,1|2|2", "line 3 of c.csv, the levels name '2' twice"),
        ("q2,item,ordinal,1=low|2=high", "line 3 of c.csv, the level '1=low' has no number"),
        ("q2,item,binary,1|2|3", "line 3 of c.csv, a binary column has 3 levels"),
        ("q2,item,binary", "Line 3 of c.csv gives q2 the kind binary, but it has the answers 1, 2"),
        ("weight,item,count", "Line 3 of c.csv gives weight the kind count"),
        ("q2,item,ordinal,1|2|3|4", "column 'q2' holds '5'.*line 3 of c.csv"),
        ("heat,item,ordinal,cold|hot", "column 'heat' holds 'warm'.*line 3 of c.csv"),
        ("heat,item,measure", "column 'heat' holds.*line 3 of c.csv"),
        ('q2,item,ordinal,,"8,9"', "Line 3 of c.csv has the missing code '8,9'"),
        ("q2,item,ordinal,,>4", "Line 3 of c.csv has the missing code '>4'"),
        ("q2,item,ordinal,5|4|3|2=4|1=4", "line 3 of c.csv, the levels both reverse"),
        ("q2,item,count,none", "line 3 of c.csv, a count has words"),
        ("q2,item,ordinal,,8,9", "line 3 of c.csv, the note is '9'"),
        ('q2,item,ordinal,,,"note\nq3,item,,,,', "line 3 of c.csv, a quote is opened"),
        ("id,id\nregion,id", "Line 4 of c.csv has the role 'id', as line 3"),
    ],
)
def test_a_mistake_is_named_by_its_line(edited, line, message):
    Path("c.csv").write_text(f"{HEADER}q1,item\n{line}\n")
    with pytest.raises(wg.InputError, match=message):
        wg.read_responses("s.csv", columns="c.csv")


def test_what_is_no_description(edited):
    Path("typo.csv").write_text("column,role,mising\nq1,item,9\n")
    for path, message in [
        ("s.csv", "no description of columns"),
        ("absent.csv", "There is no file"),
        ("typo.csv", "Line 1 of typo.csv.*Did you mean 'missing'"),
    ]:
        with pytest.raises(wg.InputError, match=message):
            wg.read_responses("s.csv", columns=path)
    with pytest.raises(wg.InputTypeError, match="use items="):
        wg.read_responses("s.csv", columns=["q1"])


def test_columns_without_a_line_are_left_out_and_named(edited):
    Path("c.csv").write_text("column,role\nq2,item\nQ1,item\n")
    with pytest.warns(wg.DataWarning, match="Left out id, q3, q4.*c.csv has no line"):
        table = wg.read_responses("s.csv", columns="c.csv")
    assert_array_equal(table.values, SURVEY[["q2", "q1"]])
    assert table.family == "auto"


def test_a_description_as_spreadsheets_save_it(edited):
    rows = list(csv.reader(Path(edited(**EDITS)).read_text().splitlines()))
    pd.DataFrame(rows).to_excel("c.xlsx", header=False, index=False)
    forms = [(";", "cp1252"), ("\t", "utf-16"), (",", "utf-8-sig")]
    for at, (separator, encoding) in enumerate(forms):
        with open(f"{at}.csv", "w", encoding=encoding, newline="") as file:
            padded = [[*(cell.upper() for cell in rows[0]), ""], *([*r, "é"] for r in rows[1:])]
            csv.writer(file, delimiter=separator).writerows([["Codebook"], [], *padded, [""] * 7])
    for path in ("c.xlsx", "0.csv", "1.csv", "2.csv"):
        assert_array_equal(wg.read_responses("s.csv", columns=path).values, EXPECTED)


ODD_TEXT = ["=1+1", "+a", "-b", "@c", "'d", "'=e", "007", "1-2", "TRUE", "a|b", "x=1", "(blank)"]
ODD_TEXT += ["c:\\", "größe", 'say "hi", ok']


def test_users_text_stays_text_and_comes_back(run):
    words = [word for word in ODD_TEXT if word not in ("007", "TRUE")]
    frame = pd.DataFrame({name: np.roll(words * 3, j) for j, name in enumerate(ODD_TEXT)})
    frame.to_parquet("t.parquet")
    run("describe", "t.parquet", "--items", "*", "--out", "c.csv")
    cells = [
        c for row in csv.reader(Path("c.csv").read_text("utf-8-sig").splitlines()) for c in row
    ]
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert {"'007", "'1-2", "'TRUE"} <= set(cells)
    table = wg.read_responses("t.parquet", columns="c.csv", unordered=True)
    assert table.items == ODD_TEXT
    for j, name in enumerate(ODD_TEXT):
        back = {value: word for word, value in table.columns[name].levels.items()}
        assert [back[value] for value in table.values[:, j]] == frame[name].tolist()


TEXTS = st.text("ab1-=|\\('<.", max_size=5) | st.sampled_from(ODD_TEXT)


@given(
    st.lists(TEXTS, min_size=1, max_size=5, unique_by=lambda text: text.lower().removesuffix(".")),
    st.lists(st.integers(-2, 3) | st.floats(-9, 9), min_size=5, max_size=5),
    st.sampled_from(["binary", "ordinal", "nominal", "count"]),
)
def test_any_levels_come_back(words, values, kind):
    levels = dict(zip(words, map(float, values), strict=False))
    text = notation.guarded(notation.write_levels(levels, kind))
    assert notation.read_levels(notation.unguarded(text), kind) == levels


@pytest.mark.parametrize(
    ("text", "kind", "numbers"),
    [
        ("0|1|2", "ordinal", [0, 1, 2]),
        ("2|1|0", "ordinal", [0, 1, 2]),
        ("no | yes", "binary", [0, 1]),
        ("never=0|rarely|often", "ordinal", [0, 1, 2]),
        ("1|2|9=0", "ordinal", [1, 2, 0]),
        ("<=5|6-10|>=11", "ordinal", [1, 2, 3]),
        ("none|1|2|3+", "count", [0, 1, 2, 3]),
        ("hot|4|3|2|cold", "ordinal", [1, 2, 3, 4, 5]),
        ("3|1|2", "nominal", [3, 1, 2]),
        ("low=0,5|high=1,5", "measure", [0.5, 1.5]),
    ],
)
def test_the_numbers_of_levels(text, kind, numbers):
    assert list(notation.read_levels(text, kind).values()) == numbers


def test_edits_are_never_overwritten(run, edited):
    fit = "fit", "s.csv", "-k", 2, "--out", "r", "--no-report"
    run(*fit)
    run(*fit, "--exclude", "q1")
    assert not list(Path("r").glob("*earlier*"))
    mine = Path(edited(**EDITS)).read_text()
    Path("r/columns.csv").write_text(mine)
    run(*fit, "--columns", "r/columns.csv")
    assert Path("r/columns.csv").read_text() == mine
    assert "columns-earlier-1.csv" in run(*fit).err
    assert "c-earlier-1.csv" in run("describe", "s.csv", "--out", "c.csv").err
    assert (
        Path("r/columns-earlier-1.csv").read_text() == Path("c-earlier-1.csv").read_text() == mine
    )


def test_a_file_that_cannot_be_fitted_can_be_described(run):
    Path("t.csv").write_text("a,b\n" + "Agree,Disagree\nDisagree,Agre\n-9,Agree\n")
    assert "describe" in run("fit", "t.csv", "-k", 2, status=1).err
    assert "'agre'" in run("describe", "t.csv", "--out", "c.csv").err
    assert pd.read_csv("c.csv")["role"].tolist() == ["item", "item"]


def test_waves_are_read_by_a_description(run, edited):
    first = SURVEY[["q1", "q2", "heat"]]
    later = first.groupby(HIGH).transform(lambda column: np.roll(column, 1))
    pd.concat([first.add_suffix("_a"), later.add_suffix("_b")], axis=1).to_csv("w.csv", index=False)
    edits = {f"q1_{wave}": {"kind": "measure"} for wave in "ab"}
    flags = "-k", 2, "--wave", "*_a", "--wave", "*_b", "--out", "r", "--json"
    found = json.loads(
        run("transitions", "w.csv", "--columns", edited("w.csv", **edits), *flags).out
    )
    assert found["family"] == ["normal", "categorical", "categorical"]
    assert [row["theta"] is None for row in found["theta"]] == [False] * 4 + [True] * 2
    assert pd.read_csv("r/columns.csv")["kind"].tolist() == ["measure", "ordinal", "nominal"] * 2


def test_an_item_has_the_levels_of_its_battery(edited):
    SURVEY[["q1", "q2", "q3"]].assign(q4=SURVEY["q4"].clip(upper=4)).to_csv("t.csv", index=False)
    assert set(pd.read_csv(edited("t.csv"))["levels"]) == {"1|2|3|4|5"}


def described(text, *lines, **options):
    """A small file, read by a description of these lines."""
    Path("t.csv").write_text(text)
    Path("c.csv").write_text(HEADER + "\n".join(lines))
    return wg.read_responses("t.csv", columns="c.csv", **options)


@pytest.mark.parametrize(
    ("line", "cells", "expected"),
    [
        ("nominal,3|1|2", "1 2 3", pd.Categorical(["1", "2", "3"], ["3", "1", "2"])),
        ("nominal,1=1|2=1|3=2", "1 2 3", pd.Categorical(["1 / 2", "1 / 2", "3"])),
        ("nominal,b|a", "a b A", pd.Categorical(["a", "b", "a"], ["b", "a"])),
        ("ordinal,3|2|1", "1 2 3", [3.0, 2.0, 1.0]),
        ("count,(blank)=0,99", "1 99 ", [1, np.nan, 0]),
        ("measure,,keine", "1.200 keine 950,5", [1200, np.nan, 950.5]),
    ],
)
def test_a_covariate_is_as_it_is_described(run, line, cells, expected):
    text = "q;x\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells.split(" ")))
    table = described(text, "q,item", f"x,background,{line}", decimal=",")
    pd.testing.assert_series_equal(table.variables("x")["x"], pd.Series(expected, name="x"))


def test_a_covariate_off_its_levels_names_its_line(run):
    table = described("q,x\n1,1\n2,4\n", "q,item", "x,background,nominal,1|2")
    with pytest.raises(wg.InputError, match=r"holds '4'.*line 3 of c.csv"):
        table.variables("x")


def test_weights_by_their_levels(run):
    table = described("q,w\n1,1\n2,2\n", "q,item", "w,weight,,1=0.5|2=4")
    assert table.weights.tolist() == [0.5, 4]


@pytest.mark.parametrize(
    ("line", "expected"),
    [("binary,(blank)=0|Yes=1,N/A", [1, 0, np.nan]), ("ordinal,No|Yes|N/A", [2, np.nan, 3])],
)
def test_a_mark_for_no_answer_is_no_blank(run, line, expected):
    table = described("a,b\n1,Yes\n2,\n3,N/A\n", "a,item", f"b,item,{line}")
    assert_array_equal(table.values[:, 1], expected)


def test_a_listed_option_may_hold_a_comma(run):
    text = 'a,b\n1,"Bike, Bus, tram or train"\n2,"Bus, tram or train"\n3,Bike\n'
    table = described(text, "a,item", 'b,item,ticks,"Bus, tram or train|Bike"')
    assert table.values[:, 1:].tolist() == [[1, 1], [1, 0], [0, 1]]


def test_labels_may_stand_for_their_codes(run):
    labels = {"q": {1: "Cold", 2: "Mild", 3: "Hot", 4: "Other"}}
    frame = pd.DataFrame({"q": [1, 2, 3, 4]})
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels=labels)
    Path("c.csv").write_text(f"{HEADER}q,item,ordinal,hot|mild|cold,other")
    assert_array_equal(wg.read_responses("t.sav", columns="c.csv").values[:, 0], [3, 2, 1, np.nan])


def test_a_scale_names_the_items_with_levels_of_their_own(edited):
    columns = edited(q1=EDITS["q1"], visits={"role": "ignore"})
    with pytest.warns(wg.DataWarning, match="Did not recode q1,"):
        table = wg.read_responses("s.csv", columns=columns, scale={1: 0, 2: 0, 3: 0, 4: 1, 5: 1})
    assert_array_equal(
        table.values.T, [6 - SURVEY["q1"], *(SURVEY[f"q{j}"] > 3 for j in (2, 3, 4))]
    )


def test_a_marked_code_does_not_lengthen_its_scale(run):
    text = "a,b\n" + "".join(f"{a},{1 + a % 5}\n" for a in (1, 2, 3, 4, 5, 6, 4))
    table = described(text, "a,item,ordinal,1|2|3|4|5|6,6", "b,item", missing=5)
    assert np.nanmax(table.values) == 4


TWO_SCALES = pd.DataFrame(
    {f"a{j}": RNG.choice([1, 2, 3, 4, 5, 9], N) for j in range(3)}
    | {f"b{j}": RNG.integers(0, 11, N) for j in range(3)}
)


def test_a_code_in_the_midst_of_a_scale_stays_in_a_sparse_table_and_in_predict(run):
    expected = TWO_SCALES.mask((TWO_SCALES == 9) & TWO_SCALES.columns.str.match("a"))
    TWO_SCALES.rename_axis(index="user", columns="item").stack().rename("rating").to_csv("l.csv")
    with pytest.warns(wg.DataWarning, match="Kept 9 as answers to b0, b1, b2"):
        table = wg.read_responses("l.csv", layout="long", absent="missing", missing=9)
    assert_array_equal(table.values.toarray(), expected.fillna(0))

    TWO_SCALES.to_csv("t.csv", index=False)
    run("fit", "t.csv", "-k", 2, "--missing", 9, "--method", "lca", "--out", "r", "--no-report")
    run("predict", "r", "t.csv", "--missing", 9, "--out", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"), atol=1e-6)


def test_a_matrixs_column_can_be_its_weights_or_a_covariate(run, edited):
    np.save("m.npy", SURVEY[["q1", "q2", "q3", "q4", "weight", "age"]].to_numpy())
    columns = edited("m.npy", V5={"role": "weight"}, V6={"role": "background"})
    assert_array_equal(wg.read_responses("m.npy", columns=columns).weights, SURVEY["weight"])
    printed = run("fit", "m.npy", "-k", 2, "--columns", columns, "--covariates", "V6", "--json")
    assert "V6" in json.dumps(json.loads(printed.out)["covariates"])


def test_a_rare_code_and_a_rare_fraction_count_in_a_table_on_disk(run, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    calls = np.random.default_rng(0).negative_binomial(1, 0.04, N) * (np.arange(N) % 5 > 0) * 1.0
    frame = SURVEY[["q1", "q2", "q3", "q4"]].assign(age=20 + np.arange(N) % 75, calls=calls)
    frame.loc[201, "calls"], frame.loc[[133, 277], "age"] = 20.5, 999
    frame.to_parquet("t.parquet")
    options = {"missing": 999, "items": "q*,calls", "unordered": True}
    table = wg.read_responses("t.parquet", max_bytes=1000, **options)
    assert (table.other["age"].isna().sum(), table.kinds[-1]) == (2, "measure")


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c\n" + "1,2,3\n2,4,1\n4,3,2\n" * 10 + "3-4,1,1\n",
        "q1,Q1,c\n" + '1,"a;b",3\n2,b,1\n4,"b;c",2\n3,"c;a",2\n' * 5,
        "a,b,c,d\n" + "1,False,False,True\n2,,,\n3,False,,True\n" * 5,
        "id,a,b,c\n"
        + "".join(f"{i},1 Yes,2 No,1 Yes\n{i + 9},2 No,1 Yes,2 No\n" for i in range(9)),
        "id,Rate,,Which?,\n,Price,Staff,Bus,Car\n"
        + "".join(f"{i},Agree,Disagree,Bus,\n{i + 9},Disagree,Agree,,Car\n" for i in range(9)),
    ],
    ids=["a slip like a range", "names in two cases", "truth values", "coded words", "two headers"],
)
def test_odd_files_can_be_read_by_their_draft_and_by_their_model(run, text):
    Path("t.csv").write_text(text)
    run("describe", "t.csv", "--out", "c.xlsx")
    plain = outcome("t.csv")
    assert not any(item.startswith("V") for item in plain["items"])
    np.testing.assert_equal(outcome("t.csv", columns="c.xlsx"), plain)
    run("fit", "t.csv", "-k", 2, "--out", "r", "--no-report")
    run("predict", "r", "t.csv", "--out", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"))


def test_a_model_of_words_takes_their_numbers(run):
    answers = SURVEY[["q1", "q2", "q3"]] > 3
    answers.map({True: "Yes", False: "No"}.get).to_csv("words.csv", index=False)
    answers.astype(int).to_csv("numbers.csv", index=False)
    run("fit", "words.csv", "-k", 2, "--out", "r", "--no-report")
    run("predict", "r", "numbers.csv", "--out", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"))


def test_predict_goes_by_words_and_labels_whatever_their_codes(run):
    words, ranks = np.array(["Cold", "Mild", "Hot"]), SURVEY[["q1", "q2", "q3"]] // 2
    ranks.map(words.__getitem__).to_csv("words.csv", index=False)
    for name, codes in (("up.sav", [1, 2, 3]), ("down.sav", [3, 2, 1])):
        labels = {item: dict(zip(codes, words.tolist(), strict=True)) for item in ranks}
        pyreadstat.write_sav(ranks.map(codes.__getitem__), name, variable_value_labels=labels)
    files = "words.csv", "up.sav", "down.sav"
    for fitted in files:
        run("fit", fitted, "-k", 2, "--method", "lca", "--out", "r", "--no-report")
        for name in files:
            assert "warning" not in run("predict", "r", name, "--out", "again.csv").err
            again, labels = pd.read_csv("again.csv"), pd.read_csv("r/labels.csv")
            pd.testing.assert_frame_equal(again, labels, atol=1e-6)
    run("fit", "words.csv", "-k", 2, "--method", "lca", "--out", "r", "--no-report")
    (ranks + 1).to_csv("codes.csv", index=False)
    assert "were words in the fit" in run("predict", "r", "codes.csv").err


def test_absent_entries_and_levels(run):
    text = "user,item,rating\na,x,1\na,y,2\nb,x,2\n"
    lines = "user,id", "x,item"
    with pytest.raises(wg.InputError, match="absent entries stay 0"):
        described(text, *lines, "y,item,ordinal,2|1|0", layout="long", absent="zero")
    table = described(text, *lines, "y,item,count,(blank)=7", layout="long", absent="missing")
    assert table.values.toarray().tolist() == [[1, 2], [2, 7]]


def test_the_report_compares_the_classes_with_the_background_as_described(run, edited):
    region = {"kind": "nominal", "levels": "3=1|1=2|2=2"}
    columns = edited(region=region, age={"levels": "(blank)=40", "missing": "0"})
    run("fit", "s.csv", "-k", 2, "--columns", columns, "--out", "r", "--bootstrap", 0)
    text = Path("r/report.html").read_text("utf-8")
    assert text.index("<td>3</td>", text.index(">region<")) < text.index("<td>1 / 2</td>")
    ages = SURVEY["age"].mask(SURVEY["age"] == 0).groupby(pd.read_csv("r/labels.csv")["class"])
    assert all(f"{mean:.4g}" in text for mean in ages.mean())


def test_waves_by_a_described_identifier_and_with_one_reversed(run, edited):
    first = SURVEY[["q1", "q2", "q3"]]
    pd.concat([first.add_suffix("_a"), first.add_suffix("_b")], axis=1).to_csv("w.csv", index=False)
    columns = edited("w.csv", q1_b=EDITS["q1"])
    flags = "-k", 2, "--wave", "*_a", "--wave", "*_b", "--columns", columns
    assert "Some of q1_a, q1_b are recoded" in run("transitions", "w.csv", *flags).err
    first.assign(id=np.arange(N) % 150, wave=np.arange(N) // 150).to_csv("l.csv", index=False)
    flags = "-k", 2, "--wave-column", "wave", "--columns", edited("l.csv")
    assert "Took 150 subjects" in run("transitions", "l.csv", *flags).out


@pytest.mark.parametrize(
    "labels", [{1: "Low", 2: "-", 3: "-", 4: "-", 5: "High"}, {1: "Low", 5: "High"}], ids=len
)
def test_labels_that_do_not_tell_every_code_change_nothing_in_predict(run, labels):
    answers = SURVEY[["q1", "q2", "q3"]]
    pyreadstat.write_sav(answers, "t.sav", variable_value_labels=dict.fromkeys(answers, labels))
    run("fit", "t.sav", "-k", 2, "--method", "lca", "--out", "r", "--no-report")
    run("predict", "r", "t.sav", "--out", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("r/labels.csv"), atol=1e-6)
