"""The problem that every row source must solve as memory does."""

import functools

import numpy as np
import pytest

import wlcm_gpu as wg
from tests.support import means_by_class
from wlcm_gpu._core.place import to_host

N = 12_000


@functools.cache
def sorted_problem():
    """Rows sorted by class, with a class of 0.1% at the end."""
    labels = np.repeat([0, 1, 2], [7000, 4988, 12])
    theta = 0.3 + np.repeat(np.diag([10, 10, 70]), [14, 13, 13], axis=0)
    return wg.simulate("poisson", theta=theta, labels=labels, dtype="int8", random_state=0)


def assert_all_functions_agree(rows, own=slice(None), **options):
    """`rows` are the rows `own` of the problem."""
    data, seeded = sorted_problem(), {"random_state": 0, **options}
    for method in (wg.sck, wg.rmk):
        fit, expected = method(rows, 3, **seeded), method(data.responses, 3, random_state=0)
        np.testing.assert_array_equal(to_host(fit.labels), data.labels[own])
        np.testing.assert_array_equal(to_host(fit.predict(rows, **options)), data.labels[own])
        np.testing.assert_allclose(to_host(fit.theta), expected.theta, atol=2e-3)
    means = means_by_class(data.responses, data.labels)
    np.testing.assert_allclose(to_host(wg.kmeans(rows, 3, **seeded).centers).T, means, rtol=1e-5)
    np.testing.assert_allclose(
        to_host(wg.class_means(rows, data.labels[own], 3, **options)), means, 1e-5
    )
    u, s, vt = map(to_host, wg.top_svd(rows, 3, **seeded))
    np.testing.assert_allclose(s, np.linalg.svdvals(data.responses.astype(float))[:3], rtol=1e-4)
    np.testing.assert_allclose(u * s, data.responses[own] @ vt.T, atol=0.02)
    assert wg.select_k(rows, max_k=3, **seeded).k == 3
    weights = (1 + np.arange(N) % 2)[own]
    fit = wg.sck(rows, 3, sample_weight=weights, **seeded)
    refined = wg.refine(rows, fit, "poisson", sample_weight=weights, **options)
    np.testing.assert_array_equal(to_host(refined.class_sizes), [10_500, 7482, 18])
    found = wg.lca(rows, 3, sample_weight=weights, **seeded)
    assert found.bic == pytest.approx(refined.bic, rel=1e-8)
    in_memory = {"sample_weight": 1 + np.arange(N) % 2}
    plain = wg.lca(data.responses, 3, family="poisson", random_state=0, **in_memory)
    for function, name in ((wg.standard_errors, "theta"), (wg.diagnostics, "correlations")):
        own_result = function(rows, refined, sample_weight=weights, **options)
        expected = getattr(function(data.responses, plain, **in_memory), name)
        np.testing.assert_allclose(getattr(own_result, name), expected, rtol=1e-3, atol=1e-6)
    spread = wg.bootstrap(rows, fit, 3, sample_weight=weights, **seeded)
    assert (to_host(spread.stability) == 1).all()
