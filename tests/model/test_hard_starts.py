"""Optima that ordinary starts miss: rare classes, booklets, and near ties between partitions."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

import wlcm_gpu as wg

error = wg.metrics.hamming_error


def with_rare_class(family, sizes, n_items=36, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    values = {"bernoulli": [0.12, 0.88], "poisson": [1, 4], "normal": [-0.9, 0.9]}[family]
    theta = rng.choice(values, (n_items, len(sizes)))
    return wg.simulate(family, theta=theta, labels=labels, dtype="float32", random_state=seed)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "normal"])
@pytest.mark.parametrize("sizes", [[5000, 3000, 25], [50_000, 30_000, 30], [9000, 9000, 40, 30]])
def test_lca_finds_a_rare_class(family, sizes):
    data = with_rare_class(family, sizes)
    fit = wg.lca(data.responses, len(sizes), random_state=0)
    np.testing.assert_allclose(fit.class_sizes, sizes, rtol=1e-3, atol=2)


@pytest.mark.one_in(2)
@pytest.mark.parametrize("rule", ["auto", "bic"])
@pytest.mark.parametrize("n_rare", [25, 200])
def test_select_k_counts_a_rare_class_once(rule, n_rare):
    data = with_rare_class("poisson", [30_000, 20_000, n_rare], seed=1)
    assert wg.select_k(data.responses, rule, 4, random_state=0).k == 3


@pytest.mark.one_in(2)
@pytest.mark.parametrize("n_rare", [25, 100])
def test_select_k_counts_a_rare_class_that_spoils_the_samples_edge_test(n_rare):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=150_000)
    labels[rng.choice(150_000, n_rare, replace=False)] = 3
    responses = rng.normal(rng.normal(0, 2.5, (4, 16))[labels])
    assert wg.select_k(responses, max_k=6, random_state=0).k == 4


def with_small_classes(shares, n_items, seed):
    """The subjects' class means, and the generator that drew them."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(shares), 50_000, p=np.divide(shares, sum(shares)))
    return rng.normal(size=(len(shares), n_items))[labels], rng


@pytest.mark.one_in(2)
@pytest.mark.parametrize(("seed", "random_state"), [(0, 1), (1, 0)])
def test_select_k_counts_several_small_classes_that_a_sample_cannot_part(seed, random_state):
    means, rng = with_small_classes([600, 380, 5, 3, 2, 1, 0.5], 20, seed)
    assert wg.select_k(rng.normal(3.6 * means), max_k=9, random_state=random_state).k == 7


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("seed", "random_state"), [(1, 0), (2, 1), (3, 0)])
def test_a_rare_class_does_not_make_select_k_merge_two_common_ones(seed, random_state):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(4), [37_500, 6500, 6000, 35]))
    responses = rng.binomial(4, rng.choice([0.05, 0.5, 0.95], (4, 30))[labels])
    choice = wg.select_k(responses, max_k=6, random_state=random_state)
    assert (choice.k, choice.method) == (4, "edge")


def test_select_k_warns_where_its_rule_refuses_small_classes():
    means, rng = with_small_classes([600, 360, 20, 12, 4, 2], 40, 0)
    responses = rng.random(means.shape) < 1 / (1 + np.exp(-2.5 * means))
    with pytest.warns(UserWarning, match="further classes that are small"):
        assert wg.select_k(responses, max_k=9, random_state=0, shortcuts=False).k == 2
    assert wg.select_k(responses, "bic", max_k=7, random_state=0).k == 6


def test_transitions_finds_a_rare_class():
    first = with_rare_class("poisson", [12_000, 8000, 20], seed=2)
    second = wg.simulate("poisson", theta=first.theta, labels=first.labels, random_state=3)
    found = wg.transitions([first.responses, second.responses], 3, random_state=0)
    assert error(first.labels, found.labels[:, 1]) < 2e-4


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
@pytest.mark.parametrize("seed", range(3))
def test_a_class_has_one_number_in_every_booklet(method, seed):
    rng = np.random.default_rng(seed)
    data = wg.simulate("normal", 2400, 48, 4, 2, random_state=rng)
    asked = (np.arange(48) - 12 * rng.integers(4, size=(2400, 1))) % 48 < 16
    answered = (asked & (rng.random(asked.shape) > 0.03))[:, rng.permutation(48)]
    fit = method(np.where(answered, data.responses, np.nan), 4, nan_policy="omit", random_state=0)
    assert error(data.labels, fit.labels) < 0.03


def test_near_ties_between_partitions_are_decided_on_all_rows():
    """A ring of five blobs has five ways to merge two, which differ by less than a sample shows."""
    sizes = [20_000, 20_000, 20_000, 19_700, 19_700]
    angles = 2 * np.pi / 5 * np.repeat(np.arange(5), sizes)
    points = 9 * np.column_stack([np.cos(angles), np.sin(angles)])
    points += np.random.default_rng(0).normal(size=points.shape)
    best = KMeans(4, n_init=30, tol=0, random_state=0).fit(points).inertia_
    reached = [
        wg.kmeans(points, 4, random_state=seed).inertia < best * 1.0005 for seed in range(10)
    ]
    assert sum(reached) >= 9


def test_the_best_of_close_optima_on_real_data(data_dir):
    points = np.load(data_dir / "close-optima.npy")
    assert sum(wg.kmeans(points, 6, random_state=s).inertia < 2.201 for s in range(20)) >= 19
