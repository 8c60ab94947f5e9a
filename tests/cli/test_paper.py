"""The tables of a paper, from one command."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from benchmarks import designs
from tests.support import with_gaps

DATA = designs.survey(800, 0)
FIT = ["fit", "t.csv", "--items", "q*", "--method", "lca", "--out", "o"]


def text_of(path):
    """Without its pictures."""
    return html.unescape(re.sub(r'src="[^"]*"', "", Path(path).read_text("utf-8")))


@pytest.fixture
def table(run):
    answers = with_gaps(DATA.responses, 0.03)
    answers[:7] = np.nan
    answers[:, 5] *= DATA.responses[:, :5].sum(axis=1) > 2  # which puts a class on the boundary
    table = pd.DataFrame(answers).add_prefix("q")
    table = table.assign(x=DATA.x, y=DATA.y, LSAYID=np.random.default_rng(0).permutation(800) * 7)
    table["z"] = np.arange(800) % 2
    table.to_csv("t.csv", index=False)
    return table


def test_the_report_has_every_table(run, table):
    flags = "--max-k 4 --covariates x --outcomes y --adjust-for z --bootstrap 0 --class-order 2,0,1"
    run(*FIT, *flags.split(), "--class-names", '=a,"b, c",<i>')
    fit, text = wg.load("o/model.npz"), text_of("o/report.html")
    assert fit.class_names == ("=a", "b, c", "<i>")
    errors, checks = wg.standard_errors(table, fit), wg.diagnostics(table, fit)
    means = wg.outcomes(table, fit, DATA.y, table["z"])
    indices = pd.read_csv("o/fit_indices.csv")
    for part in (
        "793 subjects (of 800)",
        f"{fit.theta[0, 0]:.3f} ({errors.theta[0, 0]:.3f})",
        "0.000 (fixed)",
        f"{fit.class_shares[1]:.1%} ({errors.class_shares[1]:.1%})",
        f"{indices['caic'][2]:,.1f}",
        f"{indices['lmr_p'][3]:.3f}",
        f"{checks.g2:,.2f}",
        f"{checks.odds[0]:.1f}",
        f"{means.contrasts[0, 0, 1]:.3f} ({means.contrasts_se[0, 0, 1]:.3f})",
        "b, c against =a",
        "or have one value or too many: LSAYID",
    ):
        assert part in text
    assert not re.search(r"\de-\d|Residual norm", text)
    assert "<i>" not in Path("o/report.html").read_text("utf-8")

    np.testing.assert_allclose(pd.read_csv("o/estimates.csv")["se"], errors.table["se"])
    np.testing.assert_allclose(pd.read_csv("o/outcome_slopes.csv")["slope"], means.slopes.ravel())
    np.testing.assert_allclose(
        pd.read_csv("o/item_statistics.csv")["mean"], table.iloc[:, :6].mean()
    )
    np.testing.assert_allclose(pd.read_csv("o/theta.csv")["class_b, c"], fit.theta[:, 1])
    run("predict", "o", "t.csv", "--out", "again.csv")
    for name in ("o/labels.csv", "again.csv"):
        labels = pd.read_csv(name, keep_default_na=False)
        assert (
            labels["class_name"].tolist()
            == np.array(["'=a", "b, c", "<i>", ""])[fit.labels].tolist()
        )


def test_in_one_step_the_report_is_of_the_new_mixture(run, table):
    printed = run(*FIT, "-k", 3, "--covariates", "x", "--covariates-method", "one-step", "--json")
    found, fit = json.loads(printed.out), wg.load("o/model.npz")
    assert found["log_likelihood"] == fit.log_likelihood
    assert fit.n_parameters == 22
    labels = pd.read_csv("o/labels.csv")[7:]
    np.testing.assert_array_equal(labels.iloc[:, 2:].to_numpy().argmax(axis=1), labels["class"])
    assert "one-step method" in text_of("o/report.html")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-k 3 --class-names a,b", "2 entries, but there are 3 classes"),
        ("--max-k 4 --class-order 1,0", "2 entries, but there are 3 classes"),
        ("-k 2 --class-order 1,1", "each of the classes"),
        ("-k 2 --class-names mid,mid_high", "another name"),
        ("-k 2 --adjust-for x", "--outcomes"),
        ("-k 2 --covariates x --outcomes y --covariates-method one-step", "without covariates"),
    ],
)
def test_flags_that_cannot_work(run, table, flags, message):
    assert message in run(*FIT, *flags.split(), status=1).err
    assert not Path("o").exists()


@pytest.fixture
def waves(run):
    """Written as a wide file, and as a long one in no order, in which some miss the second wave."""
    waves = [pd.DataFrame(wave).add_prefix("q") for wave in designs.panel(800, 0)]
    waves[1][::6] = np.nan
    people = pd.DataFrame({"id": [f"p{i}" for i in range(800)], "x": DATA.x, "w": 1 + DATA.x % 2})
    in_words = [wave.replace({0: "no", 1: "yes"}) for wave in waves]
    wide = [wave.add_suffix(f"_{t}") for t, wave in enumerate(in_words)]
    pd.concat([people, *wide], axis=1).to_csv("wide.csv", index=False)
    long = [
        people.join(wave).assign(time=f"T{t}") for t, wave in zip((2, 9, 10), in_words, strict=True)
    ]
    pd.concat(long).dropna().sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    return waves


@pytest.mark.parametrize(
    "flags",
    ["wide.csv --wave *_0 --wave *_1 --wave *_2", "long.csv --id-column id --wave-column time"],
    ids=["wide", "long"],
)
def test_the_command_for_waves_gives_what_python_does(run, waves, flags):
    more = "-k 2 --covariates x --weights w --test-invariance --class-names a,b --out o --json"
    found = json.loads(run("transitions", *flags.split(), *more.split()).out)
    assert not found["warnings"]
    options = {"sample_weight": 1 + DATA.x % 2, "nan_policy": "omit", "random_state": 0}
    same, free = (
        wg.transitions(waves, 2, covariates=DATA.x, invariant=kind, **options)
        for kind in (True, False)
    )
    assert found["log_likelihood"] == pytest.approx(same.log_likelihood, abs=0.01)
    p_value = wg.compare(waves, same, free, **options).p_value
    assert found["invariance"][1]["p_value"] == pytest.approx(p_value, abs=1e-3)
    moves = pd.read_csv("o/transitions.csv")
    np.testing.assert_allclose(moves["probability"], same.matrices.ravel(), atol=1e-3)
    labels = pd.read_csv("o/labels.csv").pivot(index="id", columns="wave", values="class")
    np.testing.assert_array_equal(labels.loc[[f"p{i}" for i in range(800)]], same.labels)
    assert f"{moves['probability'][1]:.3f} (" in text_of("o/report.html")


def test_columns_are_matched_by_their_names_where_those_tell(run, waves):
    table = pd.read_csv("wide.csv").assign(
        y_0=DATA.y, y_1=DATA.y[::-1], job=["a", "b", "-9", "a"] * 200
    )
    table[["q3_1", *table.columns.drop("q3_1")]].to_csv("wide.csv", index=False)
    flags = "--wave q*_0 --wave q*_1 --covariates y_0,job --covariates job,y_1 --missing -9"
    assert (
        "different places" in run("transitions", "wide.csv", "-k", 2, *flags.split(), status=1).err
    )
    flags = flags.replace("job,y_1", "y_1,job")
    printed = run("transitions", "wide.csv", "-k", 2, *flags.split())
    assert "q0_0 = q0_1, q1_0 = q1_1" in printed.out
    assert "y_0 = y_1, job = job" in printed.out
    assert "wave 1: y_0/y_1" in printed.out
    assert "200 subject(s) lack a covariate" in printed.err


def test_a_covariate_of_all_waves_does_not_hide_the_others_names(run, waves):
    values = np.random.default_rng(0).normal(size=(5, 800))
    added = dict(zip(["pay_a", "kids_a", "pay_b", "kids_b", "town"], values, strict=True))
    pd.read_csv("wide.csv").assign(**added).to_csv("wide.csv", index=False)
    flags = "--wave q*_0 --wave q*_1 --covariates pay_a,town,kids_a --covariates kids_b,town,pay_b"
    printed = run("transitions", "wide.csv", "-k", 2, *flags.split())
    assert "pay_a = pay_b, town = town, kids_a = kids_b" in printed.out


def test_waves_with_decimals_need_their_order(run, waves):
    table = pd.read_csv("long.csv")
    table["time"] = table["time"].map({"T2": "11.2019", "T9": "03.2020", "T10": "01.2021"})
    table.to_csv("long.csv", index=False)
    flags = ["transitions", "long.csv", "-k", 2, "--id-column", "id", "--wave-column", "time"]
    assert "order of the waves" in run(*flags, status=1).err
    order = "--items q* --wave 11.2019 --wave 03.2020"
    assert "waves 11.2019, 3.202 of time" in run(*flags, *order.split()).out


def test_free_profiles_from_the_command(run, waves):
    flags = "long.csv -k 2 --id-column id --wave-column time --wave T10 --wave T2 --items q*"
    run("transitions", *flags.split(), "--free-profiles", "--out", "o")
    expected = wg.transitions([waves[2], waves[0]], 2, invariant=False, random_state=0)
    np.testing.assert_allclose(
        pd.read_csv("o/theta.csv")["theta"], expected.theta.ravel(), atol=1e-3
    )
    assert "From T10 to T2" in text_of("o/report.html")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("wide.csv --wave *_0", "a --wave of its own"),
        ("wide.csv --wave *_0 --wave q0_1", "6, 1 columns"),
        ("wide.csv --wave *_0 --wave *_0", "more than one --wave"),
        ("long.csv --wave-column time", "--id-column"),
        ("long.csv --wave-column x --id-column id --items q*", "more than one row"),
        ("long.csv --wave-column q0 --id-column id --items q1:q5", "order of the waves"),
        ("long.csv --wave-column time --id-column id --wave T2 --wave T3", "no wave 'T3'"),
    ],
)
def test_waves_that_cannot_be_read(run, waves, flags, message):
    assert message in run("transitions", "-k", 2, *flags.split(), status=1).err
