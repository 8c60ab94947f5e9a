import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from wlcm_gpu import metrics


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=30))
def test_label_metrics_against_brute_force_and_scikit_learn(pairs):
    truth, estimate = np.array(pairs).T
    orders = [np.array(order)[estimate] for order in itertools.permutations(range(4))]
    words = np.array(["d", "c", "b", "a"])[estimate]
    assert metrics.hamming_error(truth * 7 - 9, words) == pytest.approx(
        min((truth != f).mean() for f in orders)
    )
    assert metrics.nmi(truth, words) == pytest.approx(normalized_mutual_info_score(truth, estimate))
    assert metrics.ari(truth, words) == pytest.approx(adjusted_rand_score(truth, estimate))


@pytest.mark.parametrize("seed", range(20))
def test_clustering_error_is_the_least_worst_class(seed):
    rng = np.random.default_rng(seed)
    truth, estimate = (
        np.r_[np.arange(4), rng.choice(4, 25, p=rng.dirichlet([1] * 4))] for _ in "ab"
    )
    brute = min(
        max(((truth == c) != (estimate == order[c])).sum() / (truth == c).sum() for c in range(4))
        for order in itertools.permutations(range(4))
    )
    assert metrics.clustering_error(truth, estimate) == pytest.approx(brute)


@pytest.mark.parametrize("seed", range(5))
def test_relative_errors_each_take_their_own_permutation(seed):
    truth, estimate = np.random.default_rng(seed).standard_cauchy((2, 6, 4))
    for metric, order in ((metrics.relative_l1_error, 1), (metrics.relative_l2_error, 2)):
        brute = min(
            np.linalg.norm((estimate[:, p] - truth).ravel(), order)
            for p in itertools.permutations(range(4))
        )
        assert metric(truth, estimate) == pytest.approx(
            brute / np.linalg.norm(truth.ravel(), order)
        )


def test_forty_classes_from_any_library(xp):
    truth = np.arange(4000) % 40
    estimate = np.random.default_rng(0).permutation(40)[truth]
    estimate[0] = estimate[1]
    assert metrics.clustering_error(xp.put(truth), xp.put(estimate)) == pytest.approx(1 / 100)
    assert metrics.hamming_error(xp.put(truth), xp.put(estimate)) == pytest.approx(1 / 4000)


def test_mismatched_sides_are_refused():
    with pytest.raises(ValueError, match="same length"):
        metrics.ari([0, 1], [0])
    with pytest.raises(ValueError, match="same items"):
        metrics.relative_l2_error(np.eye(2), np.eye(3))
