"""Every result has a summary and a table, and comes back whole from a file and from a pickle."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import wlcm_gpu as wg
from tests.support import ROOT, with_gaps

DATA = wg.simulate("poisson", 200, 6, 2, 6, random_state=0)
TABLE = pd.DataFrame(DATA.responses).add_prefix("<q>")
SEED = {"random_state": 0}
AGE = {"age": DATA.labels + np.random.default_rng(0).normal(size=200), "sex": list("mf") * 100}


@functools.cache
def mixture():
    return wg.lca(TABLE, 2, family="normal", n_init=0, **SEED)


RESULTS = {
    "sck": lambda: wg.sck(with_gaps(DATA.responses, 0.1), 2, nan_policy="omit", **SEED),
    "batch": lambda: wg.rmk(torch.tensor(np.stack([DATA.responses] * 3)), 2, **SEED),
    "lca": mixture,
    "gom": lambda: wg.gom(TABLE, 2, **SEED),
    "kmeans": lambda: wg.kmeans(DATA.responses, 2, **SEED),
    "select_k": lambda: wg.select_k(TABLE, max_k=3, n_init=1, **SEED),
    "edge": lambda: wg.select_k(TABLE, "edge", 3, **SEED),
    "bootstrap": lambda: wg.bootstrap(TABLE, mixture(), 5, **SEED),
    "covariates": lambda: wg.covariates(TABLE, mixture(), AGE),
    "outcomes": lambda: wg.outcomes(TABLE, mixture(), AGE),
    "transitions": lambda: wg.transitions([TABLE, TABLE[::-1]], 2, n_init=0, **SEED),
    "named": lambda: mixture().relabel([1, 0], ["<q>", "b"]),
    "one step": lambda: wg.covariates(TABLE, mixture(), AGE, "one-step"),
    "its fit": lambda: wg.covariates(TABLE, mixture(), AGE, "one-step").fit,
    "adjusted": lambda: wg.outcomes(TABLE, mixture(), AGE["age"], {"sex": AGE["sex"]}),
    "diagnostics": lambda: wg.diagnostics(TABLE, mixture()),
    "compare": lambda: wg.compare(TABLE, mixture(), RESULTS["its fit"]()),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_prints_briefly_and_comes_back_whole(name, tmp_path):
    result = RESULTS[name]()
    assert result.summary() == repr(result)
    assert result.summary().startswith(result.headline)
    assert len(repr(result)) < 1200
    assert "<q>" not in result._repr_html_()
    assert b"wlcm_gpu._" not in pickle.dumps(result)
    result.save(tmp_path / "result.npz")
    for back in (wg.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert (type(back), repr(back)) == (type(result), repr(result))
        assert vars(back).keys() == vars(result).keys()
        pd.testing.assert_frame_equal(back.table, result.table)


def test_tables_hold_the_arrays_under_their_names():
    fit, intervals, batch = mixture(), RESULTS["bootstrap"](), RESULTS["batch"]()
    entry = fit.table.set_index(["item", "class"]).loc["<q>4", 1]
    assert entry.to_dict() == {"theta": fit.theta[4, 1], "variance": fit.variances[4, 1]}
    entry = intervals.table.set_index(["item", "class"]).loc["<q>4", 1]
    bounds = intervals.theta_low, intervals.theta_high, intervals.theta_error
    assert entry[["low", "high", "se"]].tolist() == [one[4, 1] for one in bounds]
    entry = batch.table.set_index(["problem", "item", "class"]).loc[2, 4, 1]
    assert entry["theta"] == batch.theta[2, 4, 1]
    moves = RESULTS["transitions"]()
    entry = moves.table.set_index(["wave", "from", "to"]).loc[0, 1, 0]
    assert entry["probability"] == moves.matrices[0, 1, 0]


def test_results_of_format_3_still_open():
    moves, choice = (
        wg.load(ROOT / "tests" / "data" / "models" / f"v3-{name}.npz")
        for name in ("transitions", "choice")
    )
    np.testing.assert_allclose(moves.matrices[0], [[2 / 3, 1 / 3], [0, 1]], atol=1e-6)
    assert moves.predict([np.array([[8, 1]]), np.array([[0, 0]])]).tolist() == [[0, 1]]
    assert (choice.k, choice.table["n_parameters"].tolist()) == (2, [2, 5, 8])
