import numpy as np
import pytest
from sklearn.cluster import KMeans

from wlcm_gpu._kernels.burst import burst
from wlcm_gpu._model.job import Options, open_job
from wlcm_gpu._solvers.lloyd import Pace, lloyd

POINTS = np.random.default_rng(0).normal(size=(500, 4))
KERNELS = pytest.mark.parametrize("kernel", ["portable", "fused"])


@KERNELS
def test_starts_advance_together_and_end_where_scikit_learns_do(kernel):
    starts = POINTS[:15].reshape(3, 5, 4)
    with open_job(POINTS, Options(kernel=kernel), lambda: None) as job:
        runs, _ = lloyd(job.rows, starts[None], 200, 0)
    assert job.rows.monitor.passes == runs.iterations.max()
    for start, means in zip(starts, runs.means[0], strict=True):
        np.testing.assert_allclose(means, KMeans(5, init=start, tol=0).fit(POINTS).cluster_centers_)


@KERNELS
@pytest.mark.parametrize("max_iter", [1, 100])
def test_empty_classes_are_reseeded(kernel, max_iter):
    start = np.array([[0] * 4, [50] * 4, [60] * 4, [0] * 4], float)
    with open_job(POINTS, Options(kernel=kernel), lambda: None) as job:
        runs, labels = lloyd(job.rows, start[None, None], max_iter, 0, keep="labels")
    assert runs.sizes.all()
    np.testing.assert_array_equal(np.bincount(labels.collect().ravel()), runs.sizes.ravel())
    assert np.isfinite(runs.means).all()


@pytest.mark.parametrize("pace", [Pace.PLAIN, Pace.MOMENTUM])
def test_each_start_of_a_batch_ends_as_it_would_alone_and_at_a_fixed_point(pace):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(9, 200, 12)) + rng.integers(3, size=(9, 200, 1))
    seeds = points[:, :15].reshape(9, 5, 3, 12)

    def runs_of(points, seeds):
        with open_job(points, Options(), lambda: None) as job:
            return lloyd(job.rows, seeds, 100, 0, pace=pace)[0]

    runs = runs_of(points, seeds)
    assert runs.converged.all()
    for b, s in np.ndindex(9, 5):
        alone = runs_of(points[b], seeds[b, s][None, None])
        assert alone.iterations == runs.iterations[b, s]
        np.testing.assert_allclose(runs.means[b, s], alone.means[0, 0])
        labels = ((points[b, :, None] - runs.means[b, s]) ** 2).sum(axis=2).argmin(axis=1)
        means = [points[b, labels == c].mean(axis=0) for c in range(3)]
        np.testing.assert_allclose(runs.means[b, s], means)


@KERNELS
def test_the_winner_of_a_race_is_a_fixed_point_and_about_the_best_of_the_starts(kernel):
    starts = POINTS[:120].reshape(1, 24, 5, 4)
    with open_job(POINTS, Options(kernel=kernel), lambda: None) as job:
        winner = lloyd(job.rows, starts, 200, 1e-9, pace=Pace.RACE).runs.best()
    peer = KMeans(5, init=winner.means[0, 0], tol=0).fit(POINTS)
    np.testing.assert_allclose(winner.means[0, 0], peer.cluster_centers_)
    np.testing.assert_allclose(winner.objective.item(), peer.inertia_)
    every = [KMeans(5, init=start, tol=0).fit(POINTS).inertia_ for start in starts[0]]
    assert winner.objective.item() < np.quantile(every, 0.2)


@pytest.mark.parametrize("weights", [None, np.arange(500) % 3])
def test_the_fused_burst_takes_the_portable_ones_steps(weights):
    found = []
    for kernel in ("portable", "fused"):
        with open_job(POINTS, Options(kernel=kernel, sample_weight=weights), lambda: None) as job:
            assert job.rows.has_twin(burst) == (kernel == "fused")
            found.append(job.rows.call(burst, POINTS[:15].reshape(1, 3, 5, 4), (0.0, 0.5, 0.0)))
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other)
