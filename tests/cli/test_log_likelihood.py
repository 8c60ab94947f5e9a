"""`predict --log-likelihood`, against SciPy's densities."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests import tables
from tests.cli.test_large import STREAMED
from tests.model.families import answers_of, scipys_log_prob

NAMES = [f"q{j}" for j in range(12)]
FLAG = "--log-likelihood"


def survey(name):
    """The first subject has no answers."""
    frame = pd.DataFrame(answers_of(name, 0.15).copy(), columns=NAMES)
    frame.loc[0] = np.nan
    return frame.assign(id=[f"s{i}" for i in range(len(frame))])


@pytest.mark.parametrize("flags", [(), (STREAMED,)])
@pytest.mark.parametrize("name", ["poisson", "categorical"])
def test_every_output_has_each_subjects_log_likelihood(name, flags, run, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    (frame := survey(name)).to_csv("t.csv", index=False)
    wg.lca(frame[NAMES][1:], 3, family=name, nan_policy="omit", n_init=0, random_state=0).save("m")
    expected = scipys_log_prob(name, wg.load("m"), frame[NAMES].to_numpy())
    words = "predict", "m", "t.csv", *flags

    printed = run(*words, FLAG).out
    run(*words, FLAG, "--out=l.csv")
    listed = json.loads(run(*words, FLAG, "--out=l.parquet", "--json").out)
    assert Path("l.csv").read_text() == printed
    for found in (pd.read_csv("l.csv"), pd.read_parquet("l.parquet"), listed):
        np.testing.assert_allclose(found["log_likelihood"], expected, rtol=1e-9, atol=1e-12)
    without = pd.read_csv(io.StringIO(run(*words).out))
    pd.testing.assert_frame_equal(pd.read_csv("l.csv").drop(columns="log_likelihood"), without)
    assert "log_likelihood" not in json.loads(run(*words, "--json").out)


def test_identifiers_of_that_name_are_kept(run):
    frame = survey("poisson")[1:].rename(columns={"id": "log_likelihood"})
    frame.to_csv("t.csv", index=False)
    wg.lca(frame[NAMES], 2, family="poisson", nan_policy="omit", n_init=0).save("m")
    printed = run("predict", "m", "t.csv", "--id-column=log_likelihood", FLAG).out
    assert pd.read_csv(io.StringIO(printed))["id"].tolist() == frame["log_likelihood"].tolist()


def test_a_model_that_is_no_mixture(run):
    wg.rmk(answers_of("poisson"), 3, random_state=0).save("m")
    np.save("r.npy", answers_of("poisson"))
    printed = run("predict", "m", "r.npy", FLAG, "--out=l.csv", status=1)
    assert "RMK, which is no mixture" in printed.err
    assert "`fit --method lca` or `fit --refine`" in printed.err
    assert not Path("l.csv").exists()
