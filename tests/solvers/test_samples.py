import numpy as np
import pytest

from wlcm_gpu._core.place import HOST
from wlcm_gpu._model.job import Options, open_job
from wlcm_gpu._solvers.covering import covering_sample
from wlcm_gpu._solvers.sampling import draw, large_sample, sample


def opened(n_rows, weights, place=HOST):
    """Rows that hold their own numbers."""
    values = place.put(np.arange(n_rows, dtype=np.float32)[:, None])
    return open_job(values, Options(random_state=0, sample_weight=weights), lambda: None)


def test_rows_are_drawn_in_proportion_to_their_weight(xp):
    kinds = np.arange(200_000) % 5
    with opened(200_000, np.array([0, 1, 0, 5, 2], np.float32)[kinds], xp) as job:
        drawn = draw(job.rows, 8000, job.rng)
    shares = np.bincount(kinds[drawn.indices[0]], drawn.weights[0]) / (40_000 * 8)
    np.testing.assert_allclose(shares, np.array([0, 1, 0, 5, 2]) / 8, rtol=0.1)


@pytest.mark.parametrize("kept", [slice(0, 300), slice(-300, None), slice(1, None, 2000)])
def test_a_sample_has_all_of_the_few_rows_with_weight_wherever_they_lie(kept):
    weights = np.zeros(600_000)
    weights[kept] = np.arange(1, 301)
    with opened(600_000, weights) as job:
        found = sample(job.rows, 500, job.rng)
    np.testing.assert_array_equal(found.on_host().ravel(), np.flatnonzero(weights))
    np.testing.assert_array_equal(found.weights.on_host().ravel(), weights[kept])


def test_a_heavy_row_is_drawn_with_its_own_weight():
    weights = np.where(np.arange(50_000) % 5000 == 7, 1e4, 1)
    with opened(50_000, weights) as job:
        indices, own = draw(job.rows, 200, job.rng)
    assert own[weights[indices] > 1].tolist() == [1e4] * 10
    assert own.sum() == pytest.approx(weights.sum())


@pytest.mark.parametrize("period", [2, 3, 4, 5, 8, 12, 16])
def test_a_sample_left_in_place_does_not_fall_in_with_a_period(period):
    with opened(48_000, None) as job:
        found = large_sample(job.rows, 3000, job.rng).on_host().ravel().astype(int)
    assert np.ptp(np.bincount(found % period, minlength=period)) <= 1


def test_a_sample_stands_for_all_rows_and_keeps_the_far_ones():
    points = np.random.default_rng(0).normal(size=(200_000, 2))
    points[-10:] += 500
    with open_job(points, Options(random_state=0), lambda: None) as job:
        found = covering_sample(job.rows, 2, 2000, job.rng)
    rows, weights = found.collect()[0], found.weights.collect().ravel()
    assert len(rows) < 2100
    assert weights.sum() == pytest.approx(200_000, rel=0.05)
    assert (rows[:, 0] > 400).any()


def test_a_far_row_that_becomes_a_rough_centre_is_still_drawn():
    points = np.random.default_rng(0).normal(size=(16_000, 2))
    points[:4] += 500  # the pilot has one of them for one seed in fifty
    for seed in range(200):
        with open_job(points, Options(random_state=seed), lambda: None) as job:
            assert (covering_sample(job.rows, 2, 200, job.rng).collect() > 400).any()


def test_many_far_rows_do_not_crowd_the_others_out():
    labels = np.repeat(np.arange(21), [40_000, 30_000] + [200] * 19)
    centers = 1000 * np.eye(21)
    centers[0, 1] = 900  # the class without a rough centre is nearest to the other large one
    points = centers[labels] + np.random.default_rng(0).normal(size=(len(labels), 21))
    with open_job(points, Options(random_state=0), lambda: None) as job:
        found = covering_sample(job.rows, 20, 1000, job.rng, rough=centers[None, None, 1:])
    drawn, weights = found.collect()[0].argmax(axis=1), found.weights.collect().ravel()
    assert np.bincount(drawn, minlength=21).min() >= 3
    assert np.bincount(drawn, weights)[:2] == pytest.approx([40_000, 30_000], rel=0.25)
