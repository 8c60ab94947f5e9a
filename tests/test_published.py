"""Values that poLCA, Mplus and others have published. WLCM_DATA_DIR names the data's folder."""

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg

ATTITUDE = ["bernoulli"] * 6 + ["normal", "bernoulli"]


@pytest.fixture(scope="module")
def read(data_dir):
    def read(name, n_items=None):
        """The subjects who answered any of the first columns."""
        table = pd.read_csv(data_dir / "published" / f"{name}.csv")
        return table[table.iloc[:, :n_items].notna().any(axis=1)]

    return read


@pytest.mark.parametrize(
    ("name", "optima", "k"),
    [
        ("values", [-504.468, -503.301], 2),
        ("carcinoma", [-317.257, -293.705, -289.286], 3),
        ("cheating", [-440.027], 2),
        ("gss82", [-2783.268, -2754.545, -2746.621], 3),
        ("election", [-17344.92, -16714.66], None),
    ],
)
def test_polcas_optima(read, name, optima, k):
    for n_clusters, expected in enumerate(optima, start=2):
        fit = wg.lca(
            read(name), n_clusters, family="categorical", nan_policy="omit", random_state=0
        )
        assert fit.log_likelihood == pytest.approx(expected, abs=0.02)
    if k:
        assert wg.select_k(read(name), max_k=5, random_state=0).k == k


@pytest.mark.parametrize(
    ("name", "k", "family", "variances", "log_likelihood", "n_parameters"),
    [
        ("lsay-attitude", 2, ATTITUDE, "shared", -19655.622, 18),
        ("lsay-attitude", 3, ATTITUDE, "shared", -19420.744, 27),
        ("lsay-attitude", 3, "auto", "shared", -19420.744, 27),
        ("pisa-2015", 3, "normal", "shared", -1952.978, 18),
        ("pisa-2015", 3, "normal", "class", -1877.965, 26),
    ],
)
def test_mplus_on_mixed_items(read, name, k, family, variances, log_likelihood, n_parameters):
    fit = wg.lca(
        read(name), k, family=family, variances=variances, nan_policy="omit", random_state=0
    )
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
    assert fit.n_parameters == n_parameters


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(10), marks=pytest.mark.full)], ids=["one", "ten"]
)
@pytest.mark.parametrize(
    ("k", "variances", "log_likelihood", "n_parameters", "shares"),
    [
        (1, "shared", -1968.348, 14, None),
        (2, "shared", -1950.111, 19, None),
        (3, "shared", -1930.362, 24, None),
        (4, "shared", -1840.854, 29, [0.475, 0.251, 0.209, 0.064]),
        (2, "class", -1918.837, 29, [0.718, 0.282]),
    ],
)
def test_mplus_on_correlated_items(read, seeds, k, variances, log_likelihood, n_parameters, shares):
    """Mplus reached the optimum of four classes from 2 of its 68 final starts."""
    model = {"family": "normal", "covariance": "full", "variances": variances, "nan_policy": "omit"}
    fits = [wg.lca(read("pisa-2015"), k, **model, random_state=seed) for seed in seeds]
    reached = [fit for fit in fits if abs(fit.log_likelihood - log_likelihood) < 0.02]
    assert len(reached) >= 0.9 * len(fits)
    assert {fit.n_parameters for fit in fits} == {n_parameters}
    if shares:
        np.testing.assert_allclose(reached[0].class_shares, shares, atol=0.002)
    if k == 4:
        np.testing.assert_allclose(reached[0].theta[:, 1], [2.492, 2.615, 2.761, 2.283], atol=0.002)


def test_mplus_enumeration(read):
    items = read("lsay-utility", 5).iloc[:, :5]
    table = wg.select_k(items, "bic", 5, nan_policy="omit", random_state=0).table
    assert table["n_parameters"].tolist() == [5, 11, 17, 23, 29]
    np.testing.assert_allclose(
        table["bic"], [16340.161, 14470.565, 14384.002, 14371.756, 14412.752], atol=0.02
    )
    np.testing.assert_allclose(
        table["adjusted_bic"], [16324.275, 14435.614, 14329.988, 14298.678, 14320.610], atol=0.02
    )
    np.testing.assert_allclose(table["entropy"][1:4], [0.755, 0.636, 0.733], atol=0.002)


def test_glcas_likelihood_ratio_test(read):
    table = wg.select_k(
        read("gss-2008"), "bic", 4, n_resamples=19, nan_policy="omit", random_state=0
    ).table
    np.testing.assert_allclose(table["log_likelihood"][1:], [-740.10, -687.45, -684.19], atol=0.02)
    assert (table["p_value"][1:] <= 0.05).tolist() == [True, True, False]


def fitted(table, k):
    items = table.iloc[:, :5]
    return items, wg.lca(items, k, family="bernoulli", nan_policy="omit", random_state=0)


def test_mplus_three_step_and_stepmix_two_step(read):
    table = read("lsay-utility", 5)
    found = wg.covariates(*fitted(table, 4), table[["mothed"]], "ml")
    assert found.n_subjects == 2617
    np.testing.assert_allclose(found.coef[1], [0, -0.032, -0.111, -0.269], atol=0.005)
    against_last, slopes = np.eye(4)[:3] - np.eye(4)[3], found.covariance_fixed[1, :, 1]
    errors = np.sqrt(np.diag(against_last @ slopes @ against_last.T))
    np.testing.assert_allclose(errors, [0.099, 0.112, 0.111], atol=0.005)

    table = table[table["mothed"].notna()]
    items, fit = fitted(table, 3)
    coef = wg.covariates(items, fit, table["mothed"]).coef[:, np.argsort(-fit.class_shares)]
    np.testing.assert_allclose(
        coef[:, 1:] - coef[:, :1], [[-0.354, -1.162], [0.112, 0.001]], atol=0.005
    )


def test_mplus_bch(read):
    table = read("lsay-attitude", 5)
    items, fit = fitted(table, 4)
    found = wg.covariates(items, fit, table["female"], "ml")
    expected = [[-0.294, -1.007, -1.448], [-0.374, 0.036, 0.366]]
    np.testing.assert_allclose(found.coef[:, 1:], expected, atol=0.005)
    np.testing.assert_allclose(found.se_fixed[1, 1:], [0.124, 0.131, 0.181], atol=0.005)

    found = wg.outcomes(items, fit, table[["math_irt", "mathjob"]])
    expected = [[62.766, 57.380, 52.838, 55.373], [0.767, 0.683, 0.575, 0.545]]
    np.testing.assert_allclose(found.means, expected, atol=0.02)
    np.testing.assert_allclose(found.se_fixed[0], [0.437, 0.688, 0.799, 1.022], atol=0.005)
    assert found.wald_fixed[0] == pytest.approx(163.9, abs=0.5)


def waves_of(table, count):
    return np.hsplit(table.to_numpy(float), count)


def test_mplus_transitions(read):
    waves = waves_of(read("lsay-science-waves"), 2)
    found = wg.transitions(waves, 4, nan_policy="omit", random_state=0)
    assert (found.log_likelihood, found.n_parameters) == (pytest.approx(-14542.768, abs=0.01), 35)
    np.testing.assert_allclose(found.initial, [0.297, 0.290, 0.270, 0.143], atol=0.005)
    expected = [
        [267, 266, 320, 148],
        [91, 559, 194, 156],
        [145, 215, 524, 116],
        [80, 354, 265, 301],
    ]
    np.testing.assert_allclose(found.matrices[0], np.array(expected) / 1000, atol=0.005)


def test_lmests_transitions(read):
    found = wg.transitions(waves_of(read("psid-waves"), 7), 2, random_state=0)
    assert (found.log_likelihood, found.n_parameters) == (pytest.approx(-6900.447, abs=0.01), 17)
    assert found.bic == pytest.approx(13924.6, abs=0.05)


def test_the_senates_grades(read):
    table = read("senate-112")
    with pytest.warns(wg.DataWarning, match="outside the answers' range"):
        found = wg.gom(table.iloc[:, 2:], 2, random_state=0)
    assert np.abs(found.memberships[:, 1] - table["gomsvd"]).mean() < 0.04
    republican = (table["party"] == "Repub.").to_numpy()
    assert found.memberships[republican, 1].min() > found.memberships[~republican, 1].max()


# Errors and tests. The classes go by their falling share.

OMIT = {"nan_policy": "omit", "random_state": 0}


@pytest.fixture(scope="module")
def more(data_dir):
    return lambda name: pd.read_csv(data_dir / "published-more" / f"{name}.csv")


@pytest.mark.parametrize("seed", range(3))
def test_mplus_scaling_and_lo_mendell_rubin(more, seed):
    items = more("lsay-utility").iloc[:, :5]
    choice = wg.select_k(items, "bic", 5, nan_policy="omit", random_state=seed)
    table = choice.table[1:4]
    np.testing.assert_allclose(table["scaling"], [1.0919, 1.0348, 1.0090], atol=0.001)
    np.testing.assert_allclose(table["lr"], [1916.947, 133.913, 59.597], atol=0.001)
    np.testing.assert_allclose(table["adjusted_lr"], [1877.300, 131.144, 58.364], atol=0.001)
    np.testing.assert_allclose(table["lr_mean"], [7.238, 4.884, 0.060], atol=0.005)
    np.testing.assert_allclose(table["lr_sd"], [9.632, 8.113, 5.869], atol=0.005)
    assert (choice.table["lmr_p"][1:] < 0.05).tolist() == [True, True, True, False]
    assert choice.fit.log_likelihood == pytest.approx(-7095.123, abs=0.001)


def test_mplus_standard_errors(more):
    items, fit = fitted(more("lsay-utility"), 3)
    errors = wg.standard_errors(items, fit.relabel(np.argsort(-fit.class_shares)))
    expected = [[32, 57, 54, 46, 52], [19, 24, 27, 19, 28], [34, 32, 32, 40, 37]]
    np.testing.assert_allclose(errors.theta.T, np.array(expected) / 1000, atol=0.001)


def test_mplus_outcomes_on_covariates(more):
    table = more("lsay-attitude")
    table = table[table.iloc[:, :5].notna().any(axis=1)]
    found = wg.outcomes(*fitted(table, 4), table["mathirt"], table["female"])
    np.testing.assert_allclose(found.slopes[0, 0], [-0.293, 1.814, 5.470, 0.060], atol=0.1)
    np.testing.assert_allclose(found.slopes_se_fixed[0, 0], [0.879, 1.362, 1.566, 2.349], atol=0.1)


def test_mplus_test_of_invariance(more):
    waves = waves_of(more("lsay-science").iloc[:, :10], 2)
    fits = [wg.transitions(waves, 4, invariant=kind, **OMIT) for kind in (True, False)]
    found = wg.compare(waves, *fits)
    np.testing.assert_allclose(found.log_likelihoods, [-14542.768, -14531.997], atol=0.002)
    assert found.n_parameters.tolist() == [35, 55]
    # Mplus left one logit of the invariant model at 14.6, short of the 15 at which it holds one. So
    # that parameter added nothing to its trace, where here it is on the boundary and adds 1.
    np.testing.assert_allclose(found.scalings, [1.0529 + 1 / 35, 1.1193], atol=0.001)


def test_mplus_transitions_on_a_covariate(more):
    table = more("lsay-science")
    table = table[table.iloc[:, :5].notna().any(axis=1)]
    waves = waves_of(table.iloc[:, :10], 2)
    found = wg.transitions(waves, 4, covariates=table["female"], **OMIT)
    found = found.relabel(np.argsort(found.theta.mean(axis=0)))
    assert (found.log_likelihood, found.n_parameters) == (pytest.approx(-14428.058, abs=0.002), 41)
    assert wg.standard_errors(waves, found).scaling == pytest.approx(1.0693, abs=0.001)
    slopes = found.initial_slopes, found.initial_slopes_se, found.slopes[0], found.slopes_se[0]
    expected = [[-500, -552, -838], [175, 132, 123], [-30, 117, -60], [190, 191, 128]]
    np.testing.assert_allclose(np.vstack(slopes)[:, 1:], np.array(expected) / 1000, atol=0.002)


@pytest.mark.parametrize(
    ("name", "n_items", "k", "expected"),
    [
        ("carcinoma", 7, 3, (15.262, 20.503, 104)),
        ("lsay-utility", 5, 3, (68.077, 57.852, 14)),
        ("lsay-utility", 5, 4, (8.481, 5.278, 8)),
    ],
)
def test_published_absolute_fit(more, name, n_items, k, expected):
    items = more(name).iloc[:, :n_items]
    found = wg.diagnostics(items, wg.lca(items, k, **OMIT))
    np.testing.assert_allclose((found.g2, found.x2, found.df), expected, atol=0.02)


def test_pairs_among_those_who_answered_both(more):
    table = more("lsay-attitude")
    found = wg.diagnostics(table, wg.lca(table, 3, family=ATTITUDE, variances="shared", **OMIT))
    assert np.nansum(found.pairs) / 2 == pytest.approx(55.881, abs=0.02)
    assert found.table.iloc[0, :3].tolist() == [
        "nervousm",
        "scaredm",
        pytest.approx(20.767, abs=0.02),
    ]


def test_glcas_known_groups(more):
    table = more("gss08")
    items = table.iloc[:, :6]
    fit = wg.lca(items, 3, **OMIT)
    groups = wg.covariates(items, fit, table["DEGREE"], "one-step")
    assert (groups.log_likelihood, groups.n_parameters) == (pytest.approx(-672.41, abs=0.01), 26)
    both = wg.covariates(items, fit, table[["DEGREE", "SEX"]], "one-step")
    assert (both.log_likelihood, both.n_parameters) == (pytest.approx(-666.7097, abs=0.001), 28)
    np.testing.assert_allclose(both.fit.class_shares, [0.461, 0.340, 0.199], atol=0.002)
    np.testing.assert_allclose(both.relabel([2, 0, 1]).coef[-1, 1:], [1.114, 1.031], atol=0.002)
