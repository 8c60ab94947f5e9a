import numpy as np
import pytest

import wlcm_gpu as wg
from wlcm_gpu._core.place import Place, to_host

VARIANCES = {
    "bernoulli": lambda t: t * (1 - t),
    "binomial": lambda t: t * (1 - t / 7),
    "poisson": lambda t: t,
    "normal": lambda t: 2 + 0 * t,
    "exponential": lambda t: t**2,
    "uniform": lambda t: t**2 / 3,
    "signed": lambda t: 1 - t**2,
}


@pytest.mark.parametrize("family", VARIANCES)
def test_each_family_has_its_mean_variance_and_gamma(family):
    data = wg.simulate(family, 90_000, 4, 2, 0.8, trials=7, variance=2, random_state=0)
    assert np.abs(data.theta).max() == pytest.approx(0.8)
    variances = VARIANCES[family](data.theta)
    for c in (0, 1):
        rows = data.responses[data.labels == c]
        np.testing.assert_allclose(rows.mean(axis=0), data.theta[:, c], atol=0.025)
        np.testing.assert_allclose(rows.var(axis=0), variances[:, c], rtol=0.06, atol=0.004)
    noise = wg.theory.noise(family, 0.8, trials=7, variance=2)
    assert variances.max() <= noise.gamma + 1e-12
    assert np.abs(data.responses - data.expected).max() <= noise.tau


def test_a_seed_gives_the_same_values_everywhere(xp):
    data = wg.simulate("poisson", 50, dtype="int8", library=xp.xp, device=xp.device, random_state=0)
    assert Place.of(data.responses) == xp
    assert data.responses.dtype == xp.dtype("int8")
    expected = wg.simulate("poisson", 50, random_state=0).responses
    np.testing.assert_array_equal(to_host(data.responses), expected)


def test_given_shares_labels_and_theta():
    shares = wg.simulate(
        "poisson", 20_000, 2, class_shares=[0.9, 0.1], random_state=0
    ).labels.mean()
    assert shares == pytest.approx(0.1, abs=0.01)
    data = wg.simulate("bernoulli", labels=[1, 0, 1], theta=[[0, 1], [1, 0]])
    assert data.responses.tolist() == [[1, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("bernoulli", {"rho": 1.5}, r"\(0, 1\]"),
        ("binomial", {"rho": 6}, r"\(0, 5\]"),
        ("poisson", {"theta": [[-1.0, 1]]}, r"\[0, inf\)"),
        ("signed", {"theta": [[-2.0, 1]]}, r"\[-1, 1\]"),
        ("poisson", {"rho": 500, "dtype": "int8"}, "wider dtype"),
        ("normal", {"dtype": "int32"}, "wider dtype"),
        ("poisson", {"class_shares": [0.5, 0.6]}, "sum to 1"),
        ("gamma", {}, "one of"),
    ],
)
def test_what_is_out_of_range_is_refused_with_the_range(family, options, message):
    with pytest.raises(ValueError, match=message):
        wg.simulate(family, **options)
