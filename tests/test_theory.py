import numpy as np
import pytest

import wlcm_gpu as wg
from tests.support import assert_same_classes, means_by_class


@pytest.fixture(params=[4, 2], ids=["full rank", "rank below K"])
def ideal(request):
    rng, rank = np.random.default_rng(0), request.param
    theta = rng.random((30, rank)) @ rng.random((rank, 4))
    return wg.simulate("poisson", 200, theta=theta, random_state=0), rank


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_the_ideal_algorithms_give_back_z_and_theta(ideal, method):
    data, _ = ideal
    fit = method(data.expected, 4, random_state=0)
    assert_same_classes(fit.labels, data.labels)
    assert wg.metrics.relative_l2_error(data.theta, fit.theta) < 1e-10


def test_lemma_1(ideal):
    data, rank = ideal
    u, s, vt = wg.top_svd(data.expected, rank, random_state=0)
    z, x = np.eye(4)[data.labels], means_by_class(u, data.labels).T
    np.testing.assert_allclose(u, z @ x, atol=1e-12)
    assert len(np.unique(u.round(8), axis=0)) == 4
    np.testing.assert_allclose(
        (vt.T * s) @ u.T @ z @ np.linalg.inv(z.T @ z), data.theta, atol=1e-10
    )
    if rank == 4:
        inverse, apart = 1 / z.sum(axis=0), ~np.eye(4, dtype=bool)
        distances = np.linalg.norm(x[:, None] - x, axis=2)
        np.testing.assert_allclose(distances[apart], np.sqrt(inverse[:, None] + inverse)[apart])


def test_the_rates_by_hand():
    sizes, log = [100, 300], np.log(450)
    assert wg.theory.theta_error_rate(sizes, 50, 2, 3) == pytest.approx(
        (3 * 2 * 400 * log / 4 / 5000) ** 0.5
    )
    expected = 3 * 4 * 300 * 400 * log / (4 * 100**2 * 50)
    assert wg.theory.clustering_error_rate(sizes, 50, 2, 3) == pytest.approx(expected)


def test_assumption_1():
    edge = np.log(600) / 500
    assert wg.theory.assumption_holds(500, 100, *wg.theory.noise("bernoulli", 1.01 * edge))
    assert not wg.theory.assumption_holds(500, 100, *wg.theory.noise("bernoulli", 0.99 * edge))
    with pytest.raises(ValueError, match="unbounded"):
        wg.theory.assumption_holds(500, 100, *wg.theory.noise("poisson", 1))
