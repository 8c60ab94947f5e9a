import numpy as np
import pytest

from wlcm_gpu._core.place import to_host
from wlcm_gpu._kernels.sampling import choose
from wlcm_gpu._model.job import Options, open_job
from wlcm_gpu._solvers.samples import draw_sample


def test_rows_are_chosen_in_proportion_to_their_mass(xp):
    mass = np.array([0, 1, 0, 0, 5, 2, 0, 0, 0, 2, 0], np.float32)
    uniforms = np.random.default_rng(0).random((1, 20_000, 2), np.float32)
    counts = np.bincount(to_host(choose(xp.put(mass[None]), xp.put(uniforms)))[0], minlength=11)
    np.testing.assert_allclose(counts / 20_000, mass / 10, rtol=0.05)


def test_a_sample_stands_for_all_rows_and_keeps_the_far_ones():
    points = np.random.default_rng(0).normal(size=(200_000, 2))
    points[-10:] += 500
    with open_job(points, Options(random_state=0), lambda: None) as job:
        sample = draw_sample(job.rows, 2, 2000, job.rng)
    rows, weights = sample.collect()[0], sample.weights.collect().ravel()
    assert len(rows) < 2100
    assert weights.sum() == pytest.approx(200_000, rel=0.05)
    assert (rows[:, 0] > 400).any()


def test_a_far_row_that_becomes_a_rough_centre_is_still_drawn():
    points = np.random.default_rng(0).normal(size=(16_000, 2))
    points[:4] += 500  # the pilot has one of them for one seed in fifty
    for seed in range(200):
        with open_job(points, Options(random_state=seed), lambda: None) as job:
            assert (draw_sample(job.rows, 2, 200, job.rng).collect() > 400).any()
