import numpy as np
import pytest
from sklearn.cluster import KMeans, kmeans_plusplus

import wlcm_gpu as wg
from tests.support import assert_same_classes
from wlcm_gpu._model.job import Options, open_job
from wlcm_gpu._solvers import restarts, search
from wlcm_gpu._solvers.seeding import plus_plus


def scatter(points, labels):
    members = [points[labels == c] for c in np.unique(labels)]
    return sum(len(rows) * rows.var(axis=0).sum() for rows in members)


def blobs(sizes, n_items, distance, seed=0):
    """Classes with unit noise, each that far out along an item of its own."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    points = np.random.default_rng(seed).normal(size=(len(labels), n_items))
    points[np.arange(len(labels)), labels] += np.broadcast_to(distance, len(sizes))[labels]
    return points, labels


def test_seeds_drawn_several_at_a_time_cover_as_many_classes_as_one_by_one(xp):
    points = blobs([20] * 60, 60, 15)[0].astype(np.float32)

    def covered(seeds):
        return len(set(seeds.argmax(axis=1)))

    with open_job(xp.put(points), Options(random_state=0), lambda: None) as job:
        ours = [covered(seeds) for seeds in plus_plus(job.rows, 60, 8, job.rng)[0]]
    theirs = [covered(kmeans_plusplus(points, 60, random_state=seed)[0]) for seed in range(8)]
    assert np.mean(ours) >= np.mean(theirs)


def test_rmk_finds_many_classes_among_many_noisy_items():
    data = wg.simulate("poisson", 3000, 400, 40, rho=2, random_state=0)
    fit = wg.rmk(data.responses, 40, random_state=0)
    assert fit.info.objective <= scatter(data.responses, data.labels) * (1 + 1e-6)


@pytest.mark.parametrize("n_items", [8, 100])
@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_an_even_sample_lacks_is_found(n_items, seed):
    points, labels = blobs([20_000, 15_000, 10_000, 2], n_items, [12, 12, 12, 400], seed)
    assert_same_classes(wg.rmk(points, 4, random_state=seed).labels, labels)


@pytest.mark.parametrize("n_items", [8, 100])
@pytest.mark.parametrize("seed", range(3))
def test_with_a_class_too_few_the_cheapest_two_are_merged(n_items, seed):
    points, labels = blobs([2000, 1900, 1800, 1700, 1600], n_items, 20, seed)
    fit = wg.rmk(points, 4, random_state=seed)
    assert fit.info.objective == pytest.approx(scatter(points, np.minimum(labels, 3)), rel=1e-9)


def test_wide_problems_of_a_batch_are_searched_further_only_if_unclear():
    clear, labels = blobs([100, 100, 100], 80, 12)
    faint, _ = blobs([100, 100, 100], 80, 2)
    fit = wg.rmk(np.stack([clear, faint, clear]), 3, random_state=0)
    assert_same_classes(fit.labels[0], labels)
    assert_same_classes(fit.labels[2], labels)
    assert fit.info.objective[1] <= KMeans(3, n_init=20, random_state=0).fit(faint).inertia_


def many_blobs(k, n_items, spread):
    """Classes of uneven sizes that lie far apart, and the objective of the true partition."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.5, k)
    labels = rng.choice(k, 30 * k, p=shares / shares.sum())
    points = spread * rng.normal(size=(k, n_items))[labels] + rng.normal(size=(30 * k, n_items))
    return points, sum(
        points[labels == c].var(axis=0).sum() * (labels == c).sum() for c in range(k)
    )


@pytest.mark.parametrize(("k", "n_items", "spread"), [(40, 32, 1.5), (128, 32, 1.5), (200, 8, 6)])
def test_many_classes_are_mended_by_swaps_where_one_start_misses_some(k, n_items, spread):
    points, truth = many_blobs(k, n_items, spread)
    assert wg.rmk(points, k, n_init=1, random_state=0).info.objective > 1.02 * truth
    assert wg.rmk(points, k, random_state=0).info.objective < 1.005 * truth


def test_many_classes_in_noise_get_few_restarts(monkeypatch):
    starts, run = [], restarts.Trial.run
    monkeypatch.setattr(
        restarts.Trial, "run", lambda trial, c: starts.append(c.shape[1]) or run(trial, c)
    )
    wg.rmk(np.random.default_rng(0).normal(size=(5000, 64)), 256, random_state=0)
    assert sum(starts) <= 7


@pytest.mark.parametrize(("k", "kernel"), [(3, "portable"), (60, "fused")])
def test_the_choice_of_kernel_counts_the_classes(k, kernel):
    points = np.random.default_rng(0).random((10_000, 2), np.float32)
    assert wg.rmk(points, k, n_init=1, tol=1e-2, random_state=0).info.kernel == kernel


def test_forty_classes_of_very_uneven_sizes_are_found():
    rng, shares = np.random.default_rng(9), np.geomspace(1, 100, 40)
    labels = rng.choice(40, 30_000, p=shares / shares.sum())
    points = rng.normal(0, 4, (40, 12))[labels] + rng.normal(size=(30_000, 12))
    assert wg.rmk(points, 40, random_state=0).info.objective < 1.005 * scatter(points, labels)


@pytest.mark.parametrize(("k", "seed"), [(64, 0), (64, 1), (128, 1)])
def test_no_clear_class_is_lost_where_the_sizes_span_three_decades(k, seed):
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 2, k)
    labels = np.r_[np.repeat(np.arange(k), 40), rng.choice(k, 100_000, p=shares / shares.sum())]
    labels = rng.permutation(labels)
    points = rng.normal(0, 20, (k, 16))[labels] + rng.normal(size=(len(labels), 16))
    for random_state in range(3):
        assert_same_classes(wg.rmk(points, k, random_state=random_state).labels, labels)


def test_a_sample_that_lacks_a_class_cannot_overrule_all_rows(monkeypatch):
    points, labels = blobs([20_000, 5000, 5000, 50], 4, [400, 20, 20, 200])

    def without_two_classes(rows, *_):
        return rows.take(np.flatnonzero(np.isin(labels, [0, 3]))[None, ::10])

    monkeypatch.setattr(search, "covering_sample", without_two_classes)
    assert_same_classes(wg.rmk(points, 4, random_state=0).labels, labels)
