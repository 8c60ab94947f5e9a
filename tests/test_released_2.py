"""What the second release stored still opens. Every file in `released-2` was written by it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests.support import ROOT
from wlcm_gpu._cli import main

RELEASED = ROOT / "tests" / "data" / "released-2"
EXPECTED = dict(np.load(RELEASED / "expected.npz"))
MODELS = [name.removesuffix("_theta") for name in EXPECTED if name.endswith("_theta")]


def unpickled(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


def assert_is_the_model(fit, name):
    predict = getattr(fit, "predict_proba", fit.predict)
    found = predict(EXPECTED[f"{name}_responses"])
    np.testing.assert_allclose(found, EXPECTED[f"{name}_predicted"], atol=1e-9)
    np.testing.assert_array_equal(fit.theta, EXPECTED[f"{name}_theta"])
    assert "60 subjects" in repr(fit)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_saved_and_saved_again(name, tmp_path):
    fit = wg.load(RELEASED / f"{name}.npz")
    fit.save(tmp_path / "again.npz")
    assert_is_the_model(fit, name)
    assert_is_the_model(wg.load(tmp_path / "again.npz"), name)


def test_pickled_fits():
    assert_is_the_model(unpickled("GradeFit"), "gom")
    assert_is_the_model(unpickled("RefinedFit"), "mixed")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_predicts_and_fits_again():
    model, responses = unpickled("LCA"), EXPECTED["mixed_responses"]
    np.testing.assert_allclose(model.transform(responses), EXPECTED["mixed_predicted"], atol=1e-9)
    np.testing.assert_allclose(model.fit(responses).theta_, EXPECTED["mixed_theta"], atol=1e-3)


def test_pickled_analyses(tmp_path):
    moves, odds, means, choice = map(unpickled, ("Transitions", "Covariates", "Outcomes", "Choice"))
    stored = {
        "matrices": moves.matrices,
        "wave_labels": moves.labels,
        "coef": odds.coef,
        "coef_se": odds.se,
        "means": means.means,
        "wald": means.wald,
        "bic": choice.table["bic"],
        "k": choice.k,
    }
    for name, values in stored.items():
        np.testing.assert_array_equal(values, EXPECTED[name])
    assert repr(moves).startswith("Transitions: 60 subjects")
    np.testing.assert_allclose(moves.class_sizes.sum(), 60)
    with pytest.raises(wg.InputError, match="Call transitions again"):
        moves.predict([np.zeros((1, moves.n_items))] * 2)
    for result in (moves, odds, means, choice):
        result.save(tmp_path / "again.npz")
        assert repr(wg.load(tmp_path / "again.npz")) == repr(result)
    assert "age" in repr(odds)
    assert "age" in repr(means)
    assert "by the least BIC (poisson)" in repr(choice)


def test_a_results_folder_of_lca(tmp_path):
    folder, out = RELEASED / "folder", tmp_path / "labels.csv"
    assert main(["predict", str(folder), str(RELEASED / "survey.csv"), "--out", str(out)]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out), pd.read_csv(folder / "labels.csv"))
