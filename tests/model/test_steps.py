"""`top_svd`, `kmeans` and `class_means` on their own."""

import itertools

import numpy as np
import pytest
from sklearn.cluster import KMeans

import wlcm_gpu as wg
from tests.support import means_by_class
from wlcm_gpu._core.place import Place, to_host


def with_spectrum(n, j, values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(m, len(values)))).Q for m in (n, j))
    return (left * values) @ right.T, left, right


@pytest.mark.parametrize(("n", "j", "solver"), [(900, 40, "gram"), (300, 700, "krylov")])
def test_svd_of_a_known_spectrum(xp, n, j, solver):
    values = np.array([9, 5, 5, 2, *np.linspace(1.5, 0.1, 30)])
    matrix, left, right = with_spectrum(n, j, values)
    result = wg.top_svd(xp.put(matrix, "float32"), 4, random_state=0)
    assert (result.solver, result.converged) == (solver, True)
    assert {Place.of(array) for array in result} == {xp}
    u, s, vt = map(to_host, result)
    np.testing.assert_allclose(s, values[:4], rtol=1e-4)
    np.testing.assert_allclose(u @ u.T, left[:, :4] @ left[:, :4].T, atol=2e-5)
    np.testing.assert_allclose(vt.T @ vt, right[:, :4] @ right[:, :4].T, atol=2e-5)
    np.testing.assert_allclose(matrix @ vt.T, u * s, atol=1e-3)


@pytest.mark.parametrize("kernel", ["portable", "fused"])
@pytest.mark.parametrize(
    ("shape", "offset"), list(itertools.product([(2, 500, 30), (2, 400, 600)], [0, 1e4]))
)
def test_svd_of_a_batch_of_noise(kernel, shape, offset):
    batch = np.random.default_rng(0).normal(offset, size=shape)
    u, s, _ = wg.top_svd(batch, 5, random_state=0, kernel=kernel)
    np.testing.assert_allclose(s, np.linalg.svdvals(batch)[:, :5], rtol=1e-7)
    np.testing.assert_allclose(u.mT @ u, [np.eye(5)] * 2, atol=1e-7)


@pytest.mark.parametrize("kernel", ["portable", "fused"])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_batch_of_mid_sized_problems_takes_two_passes(kernel, offset):
    rng = np.random.default_rng(0)
    batch = rng.poisson(3 * rng.random((24, 1, 90)), (24, 400, 90)) + offset
    batch[1, :, 3:] = offset  # of a lower rank than the block of vectors
    found = wg.top_svd(batch, 3, random_state=0, kernel=kernel)
    assert (found.solver, found.converged, found.passes) == ("gram", True, 3 if offset else 2)
    np.testing.assert_allclose(found.S, np.linalg.svdvals(batch)[:, :3], rtol=1e-7)
    np.testing.assert_allclose(found.U.mT @ found.U, [np.eye(3)] * 24, atol=1e-7)


@pytest.mark.filterwarnings("ignore:A few values are so much larger")
@pytest.mark.parametrize("huge", [1e7, 1e70])
def test_a_huge_cell_in_one_mid_sized_problem_spoils_no_other(huge):
    batch = np.random.default_rng(0).normal(size=(24, 400, 90))
    batch[0, 5, 5] = huge
    found, exact = wg.top_svd(batch, 3, random_state=0).S, np.linalg.svdvals(batch)[:, :3]
    np.testing.assert_allclose(found[1:], exact[1:], rtol=1e-7)
    np.testing.assert_allclose(found[0], exact[0], rtol=1e-7, atol=1e-14 * huge)


def test_small_singular_values_of_float32_are_kept_and_zero_ones_are_zero():
    matrix = with_spectrum(400, 500, [1, 1e-2, 1e-4])[0]
    np.testing.assert_allclose(wg.top_svd(matrix.astype("f4"), 3).S, [1, 1e-2, 1e-4], rtol=1e-3)
    u, s, vt = wg.top_svd(matrix, 5)
    assert not any(part.any() for part in (s[3:], u[:, 3:], vt[3:]))


def test_svd_warns_if_it_stops_short():
    noise = np.random.default_rng(0).normal(size=(500, 900))
    with pytest.warns(wg.ConvergenceWarning, match="max_passes"):
        result = wg.top_svd(noise, 3, max_passes=2)
    assert (result.passes, result.converged) == (2, False)
    with pytest.raises(ValueError, match="at most 500"):
        wg.top_svd(noise, 501)


@pytest.mark.parametrize("seed", range(5))
def test_kmeans_finds_the_best_partition_of_a_few_points(seed):
    points = np.random.default_rng(seed).normal(size=(9, 2))
    members = np.array(list(itertools.product(range(3), repeat=9)))[..., None] == np.arange(3)
    explained = ((members.mT @ points) ** 2).sum(axis=2) / np.maximum(members.sum(axis=1), 1)
    best = (points**2).sum() - explained.sum(axis=1).max()
    assert wg.kmeans(points, 3, random_state=seed).inertia == pytest.approx(best)


@pytest.mark.parametrize(("n", "k"), [(1500, 6), (30_000, 40)])
def test_kmeans_is_no_worse_than_scikit_learn(n, k):
    points = wg.simulate("normal", n, 8, k, 4, random_state=0).responses
    found = wg.kmeans(points, k, random_state=0)
    assert found.inertia <= KMeans(k, n_init=10, random_state=0).fit(points).inertia_ * 1.0001
    assert found.inertia == pytest.approx(((points - found.centers[found.labels]) ** 2).sum())


def test_class_means(xp, clear):
    found = wg.class_means(xp.put(clear.responses), xp.put(clear.labels), 3)
    assert Place.of(found) == xp
    np.testing.assert_allclose(to_host(found), means_by_class(clear.responses, clear.labels), 1e-5)


def test_class_means_of_a_batch_and_of_odd_labels(clear):
    labels = np.stack([clear.labels, np.arange(600) % 4 - 1])
    found = wg.class_means(np.stack([clear.responses] * 2), labels, 3)
    np.testing.assert_allclose(found[1], means_by_class(clear.responses, labels[1]), 1e-5)
    with pytest.warns(wg.DataWarning, match=r"classes \[3\]"):
        assert np.isnan(wg.class_means(clear.responses, clear.labels, 4)[:, 3]).all()
    with pytest.raises(ValueError, match="from 0 to 1"):
        wg.class_means(clear.responses, clear.labels, 2)


@pytest.mark.parametrize("shape", [(700, 45), (400, 900)])
@pytest.mark.parametrize(("dtype", "top"), [("float32", 100), ("float32", 5e3), ("float64", 1e9)])
def test_converged_means_within_tol_however_large_the_first_value(shape, dtype, top):
    matrix = with_spectrum(*shape, [top, top / 3, *np.linspace(2, 1, 40)])[0].astype(dtype)
    result = wg.top_svd(matrix, 5, random_state=0)
    u, s, vt = (part.astype(float) for part in result)
    assert result.converged
    np.testing.assert_allclose(s, np.linalg.svdvals(matrix.astype(float))[:5], rtol=1e-5)
    np.testing.assert_allclose(u.T @ u, np.eye(5), atol=1e-5)
    stored = np.finfo(dtype).eps * top  # the vectors are handed back in this dtype
    assert (np.linalg.norm(matrix @ vt.T - u * s, axis=0) / s).max() < 5e-5 + stored


def test_svd_advises_only_what_it_takes():
    with pytest.raises(wg.InputError, match=r"row 1, column 0.*Fill it") as caught:
        wg.top_svd([[1, 2], [np.nan, 3]], 1)
    assert "nan_policy" not in str(caught.value)
