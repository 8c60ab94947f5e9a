import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import wlcm_gpu as wg
from tests.support import with_gaps

ESTIMATORS = pytest.mark.parametrize(("kind", "method"), [(wg.SCK, wg.sck), (wg.RMK, wg.rmk)])


def exempt(estimator):
    names = "check_estimator_sparse_array", "check_estimator_sparse_matrix"
    reason = "it takes whatever has predict_proba for a classifier"
    return dict.fromkeys(names, reason) if isinstance(estimator, wg.LCA) else {}


# Their inputs are a few rows of noise.
@pytest.mark.filterwarnings(
    "ignore:A class", "ignore:The classes are partly", "ignore:The model has"
)
@parametrize_with_checks([wg.SCK(), wg.RMK(), wg.LCA(n_init=4)], expected_failed_checks=exempt)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@ESTIMATORS
def test_an_estimator_is_its_function(kind, method, clear):
    table = pd.DataFrame(clear.responses).add_prefix("q")
    model = pickle.loads(
        pickle.dumps(kind(3, random_state=0).set_output(transform="pandas").fit(table))
    )
    fit = method(clear.responses, 3, random_state=0)
    np.testing.assert_array_equal(model.predict(table), fit.labels)
    assert model.feature_names_in_.tolist() == list(table)
    distances = model.transform(table)
    assert list(distances) == [f"{fit.method}{c}" for c in range(3)]
    np.testing.assert_array_equal(distances.to_numpy().argmin(axis=1), fit.labels)
    squares = ((clear.responses - fit.theta.T[fit.labels]) ** 2).sum()
    assert model.score(table) == pytest.approx(-squares, rel=1e-5)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(table.iloc[:, ::-1])
    assert isinstance(kind(3).fit_predict(torch.tensor(clear.responses)), torch.Tensor)


@ESTIMATORS
def test_in_a_pipeline_and_a_search(kind, method, clear):
    pipeline = make_pipeline(StandardScaler(), kind(nan_policy="omit", random_state=0))
    name = f"{method.__name__}__n_clusters"
    search = GridSearchCV(pipeline, {name: [1, 2, 3]}, cv=2).fit(with_gaps(clear.responses, 0.1))
    assert search.best_params_ == {name: 3}
    assert wg.metrics.hamming_error(clear.labels, search.predict(clear.responses)) == 0


def test_lca_scores_by_likelihood_so_a_search_finds_k(clear):
    model = wg.LCA(family="binomial", trials=5, random_state=0)
    search = GridSearchCV(model, {"n_clusters": [2, 3, 6]}, cv=2)
    search.fit(scipy.sparse.csr_array(clear.responses))
    assert search.best_params_ == {"n_clusters": 3}
    fit = search.best_estimator_.fit_
    assert search.score(clear.responses) * 600 == pytest.approx(fit.log_likelihood)
