"""Neither the storage, a sample nor a single cell decides the family, or a variance."""

import json

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy import stats
from sklearn.model_selection import cross_val_score

import wlcm_gpu as wg
from tests.support import assert_same_classes, with_gaps
from wlcm_gpu._cli import main
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels import cells
from wlcm_gpu._model.job import Options, open_job
from wlcm_gpu._model.mixture.families import Answers
from wlcm_gpu._model.mixture.families.normal import Normal
from wlcm_gpu._model.mixture.model import MixtureModel, Target
from wlcm_gpu._model.mixture.search.runs import Runs
from wlcm_gpu._solvers.em import Limits

pytestmark = pytest.mark.one_in(2)
error = wg.metrics.hamming_error
OMIT = {"nan_policy": "omit", "random_state": 0}


def purchases_and_weight(n, n_products, chance, offset=70):
    rng = np.random.default_rng(3)
    labels = rng.integers(2, size=n)
    bought = (
        rng.random((n, n_products)) < rng.choice([chance / 20, chance], (2, n_products))[labels]
    )
    return np.column_stack([bought, rng.normal(offset + 12 * labels, 6)]), labels


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "store", [scipy.sparse.csr_array, lambda x: torch.tensor(x).to_sparse_csr()]
)
def test_each_sparse_item_has_its_own_range(store):
    values = np.array([[0, 2, -1.5, 0, 7], [0, 3, -2, 4, 0], [9, 0, 5, 0, 0], [0, 4, -3, 1, 0]])
    weights, floors = np.array([1, 2, 0, 1]), np.array([[[-1, 2, -3, 0, 7.0]]])
    with open_job(store(values), Options(sample_weight=weights), lambda: None) as job:
        answers, above = Answers(job.rows), job.rows.scan(cells.minus_least_above, floors).value
    assert answers.lows.tolist() == [0, 2, -3, 0, 0]
    assert answers.highs.tolist() == [0, 4, -1.5, 4, 7]
    assert answers.wholes.tolist() == [True, True, False, True, True]
    assert (-above).tolist() == [0, 3, -2, 1, np.inf]


def test_sparse_rows_with_a_measurement_get_the_dense_results():
    values, _ = purchases_and_weight(900, 12, 0.6)
    dense, sparse = (wg.lca(x, 2, random_state=0) for x in (values, scipy.sparse.csr_array(values)))
    assert sparse.family == ("bernoulli",) * 12 + ("normal",)
    assert sparse.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(sparse.theta, dense.theta, atol=1e-3)
    dense, sparse = (
        wg.select_k(x, max_k=3, random_state=0) for x in (values, scipy.sparse.csr_array(values))
    )
    assert sparse.k == dense.k == 2
    np.testing.assert_allclose(sparse.table["edge_ratio"][:2], dense.table["edge_ratio"][:2], 0.02)


@pytest.mark.parametrize(("offset", "copied"), [(70, True), (1e9, False)])
def test_the_copy_to_csr_changes_nothing(offset, copied):
    values, _ = purchases_and_weight(4000, 150, 0.06, offset)
    quick, plain = (wg.lca(values, 2, random_state=0, shortcuts=on) for on in (True, False))
    assert ("sparse copy" in quick.info.shortcuts) == copied
    assert quick.family == plain.family
    assert quick.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)


def test_a_sparse_item_that_cannot_be_centred_is_named():
    values, _ = purchases_and_weight(300, 12, 0.6, offset=1e6)
    with pytest.warns(wg.DataWarning, match="items 12 vary by very little"):
        wg.lca(scipy.sparse.csr_array(values), 2, random_state=0)


@pytest.mark.parametrize("n_zeros", [0, 1, 60])
@pytest.mark.parametrize("least_rating", [0, 1])
def test_zeros_do_not_make_a_measurement_a_count(n_zeros, least_rating):
    data = wg.simulate("binomial", 600, 12, 2, 4, trials=4, random_state=5)
    rent = np.random.default_rng(0).gamma(6, 150, 600).round()
    rent[:n_zeros] = 0
    values = np.column_stack([data.responses + least_rating, rent])
    start = wg.rmk(data.responses, 2, random_state=0)
    start = wg.rmk(np.column_stack([start.theta.T + least_rating, [900, 900]]), 2)
    for fit in (wg.lca(values, 2, random_state=0), wg.refine(values, start)):
        assert fit.family == ("categorical",) * 12 + ("normal",)
        assert error(data.labels, fit.labels) < 0.02


def test_one_zero_does_not_rule_out_amounts():
    amounts = wg.simulate("exponential", 500, 30, 2, 9, random_state=0).responses
    amounts[3, 3] = 0
    assert wg.lca(amounts, 2, random_state=0).family == "exponential"


def test_a_stray_cell_among_counts_is_named():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 2, 30) * rng.lognormal(0, 1, (400, 1))).astype(float)
    counts[17, 4] = -1
    with pytest.warns(wg.DataWarning, match="-1 at row 17, column 4"):
        wg.lca(counts, 1)


def test_a_density_of_whole_numbers_is_scored_just_under_their_probability():
    values = np.random.default_rng(0).normal(40, [0.2, 1, 9], (500, 3)).round()
    with open_job(values, Options(), lambda: None) as job:
        target = Target.of(Normal(), Answers(job.rows))
        start = target.model.start(job.rows.align(np.zeros((1, 500, 1), np.int32)), 1)
        score = Runs.of(target, start, [""], Limits(2)).comparable.log_likelihood
    law = stats.norm(values.mean(axis=0), np.sqrt(values.var(axis=0) + 1 / 12))
    assert score == pytest.approx(-500 * law.entropy().sum())
    assert score < np.log(law.cdf(values + 0.5) - law.cdf(values - 0.5)).sum()


@pytest.mark.parametrize("distortion", [0, 0.03])
def test_the_family_has_the_least_bic_on_all_rows(distortion):
    data = wg.simulate("binomial", 120_000, 28, 2, 2.5, trials=3, random_state=4)
    rng = np.random.default_rng(0)
    values = np.where(rng.random(data.responses.shape) < distortion, 1, data.responses).astype("i1")
    names = "binomial", "ordinal", "categorical"
    bics = {name: wg.lca(values, 2, family=name, random_state=0).bic for name in names}
    best = "categorical" if distortion else "binomial"
    assert min(bics, key=bics.get) == best
    assert wg.lca(values, 2, random_state=0).family == best
    assert wg.refine(values, wg.sck(values, 2, random_state=0)).family == best
    assert wg.select_k(values, max_k=3, random_state=0).family == best


def test_items_with_codes_of_their_own():
    data = wg.simulate("binomial", 400, 18, 2, 3, trials=4, random_state=0)
    own, shared = (
        wg.lca(values, 2, family="categorical", n_init=0, random_state=0)
        for values in (data.responses + 100 * np.arange(18), data.responses)
    )
    assert own.bic == pytest.approx(shared.bic, abs=0.01)
    with pytest.raises(wg.InputError, match="item 1 take more than 64"):
        wg.lca(np.column_stack([np.arange(70) % 2, np.arange(70)]), 2, family="categorical")


@pytest.mark.parametrize("code", [-99, 2.5])
def test_a_row_without_weight_may_hold_anything(code):
    counts = wg.simulate("poisson", 300, 30, 2, 40, random_state=0).responses
    weights = np.append(np.ones(300), 0)
    fit = wg.lca(np.vstack([counts, np.full(30, code)]), 2, sample_weight=weights, random_state=0)
    assert fit.log_likelihood == pytest.approx(wg.lca(counts, 2, random_state=0).log_likelihood)


@pytest.mark.parametrize("variances", ["shared", "class"])
def test_classes_far_apart_keep_their_own_variance(variances):
    labels = np.arange(900) % 3
    values = np.random.default_rng(0).normal(labels[:, None] * [2e5, 1, 1], 2)
    fit = wg.lca(values, 3, variances=variances, random_state=0)
    np.testing.assert_allclose(fit.variances, 4, rtol=0.25)


def test_a_shared_variance_on_its_floor_is_pointed_out():
    labels = np.arange(200) % 2
    values = np.column_stack([labels + 0.5, np.random.default_rng(0).normal(9 * labels)])
    with pytest.warns(wg.DataWarning, match="next to no variance"):
        wg.lca(values, 2, random_state=0)


def test_a_proper_optimum_beats_a_collapsed_one():
    values = np.random.default_rng(2).normal(size=(250, 3)).clip(max=1.4).round(1)
    for seed in range(3):
        fit = wg.lca(values, 3, family="normal", variances="class", random_state=seed)
        assert fit.variances.min() > 1e-4


@pytest.mark.filterwarnings("ignore:Where no member")
def test_an_item_that_the_sample_lacks_keeps_its_digits():
    values = wg.simulate("normal", 30_000, 26, 2, 2, random_state=0).responses
    values[:, 0] = np.where(np.arange(30_000) % 3700 == 5, values[:, 0] - 4e10, np.nan)
    fit = wg.lca(values, 2, **OMIT)
    assert "mixture sample" in fit.info.shortcuts
    assert 0.2 < np.nanmin(fit.variances[0]) <= np.nanmax(fit.variances[0]) < 5


@pytest.mark.filterwarnings("ignore:Where no member")
@pytest.mark.parametrize("halves", [False, True])
@pytest.mark.parametrize(("asked", "family"), [("auto", "ratings"), ("normal", "normal")])
def test_thin_items_score_new_subjects_sanely(halves, asked, family):
    rng = np.random.default_rng(1)
    values = wg.simulate("normal", 700, 400, 3, 1, random_state=1).responses
    values = (2 * values + 6).round().clip(1, 10) / 2 if halves else values
    values[rng.random(values.shape) > 4 / (np.arange(400) + 6) ** 1.1] = np.nan
    values = values[:, ~np.isnan(values[:500]).all(axis=0)]
    values = values[~np.isnan(values).all(axis=1)]
    model = wg.LCA(3, family=asked, **OMIT).fit(values[:500])
    assert model.fit_.family == family
    assert model.score(values[500:]) > 1.5 * model.score(values[:500])


def test_a_dead_feature_has_no_say():
    data = wg.simulate("normal", 800, 16, 2, 0.8, dtype="float32", random_state=0)
    dead = np.random.default_rng(0).normal(5 + 3 * data.labels[:, None], 1, (800, 2)) * [
        1e-28,
        3e-9,
    ]
    values = np.hstack([data.responses, dead.astype(np.float32)])
    with pytest.warns(wg.DataWarning, match="items 16, 17 are smaller than the rounding"):
        fit = wg.lca(values, 2, random_state=0)
    assert_same_classes(fit.labels, wg.lca(data.responses, 2, random_state=0).labels)
    assert (fit.predict(values.astype(np.float16)) == fit.labels).mean() > 0.995
    assert wg.lca(data.responses * np.float32(1e-25), 2, random_state=0).variances.min() > 0


@pytest.mark.parametrize("family", ["auto", "categorical"])
@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_array])
def test_a_level_that_the_fit_never_saw_counts_as_a_gap(family, store):
    values = wg.simulate("binomial", 300, 8, 2, 2, trials=2, random_state=0).responses
    fit, new = wg.lca(values, 2, family=family, random_state=0), values[:5].copy()
    new[1, 2] = 7
    with pytest.warns(wg.DataWarning, match="7 at row 1, column 2"):
        found = fit.predict_proba(store(new))
    expected = fit.predict_proba(np.where(new == 7, np.nan, new), nan_policy="omit")
    np.testing.assert_allclose(found, expected)
    with pytest.raises(wg.InputError, match="Correct it"):
        fit.predict(store(values + 10))


@pytest.mark.filterwarnings("ignore:.*never saw")
def test_a_rare_level_leaves_every_fold_a_score():
    values = wg.simulate("bernoulli", 300, 10, 2, 0.9, random_state=0).responses
    values[0, 0] = 2
    scores = cross_val_score(wg.LCA(2, family="categorical", random_state=0), values, cv=3)
    assert np.ptp(scores) < 1


@pytest.mark.parametrize("family", ["multinomial", "normal"])
def test_refine_goes_on_in_a_mixtures_own_model(family, xp):
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    values = rng.poisson(rng.gamma(3, 3, (2, 9))[labels] * rng.uniform(1, 5, (400, 1)))
    values = xp.put(values, "float32")
    fit = wg.lca(values, 2, family=family, variances="class", n_init=0, random_state=0)
    again = wg.refine(values, fit)
    assert (again.family, again.n_parameters) == (family, fit.n_parameters)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-6)
    np.testing.assert_array_equal(to_host(again.labels), to_host(fit.labels))


def test_max_k_does_not_change_the_variance_model():
    rng, labels = np.random.default_rng(0), np.arange(240) % 2
    values = rng.normal(4 * labels[:, None], 0.4 + 1.2 * labels[:, None], (240, 3)).round(1)
    choices = [wg.select_k(values, "bic", most, n_init=8, random_state=0) for most in (3, 14)]
    assert {(choice.k, choice.family) for choice in choices} == {(2, "normal with class variances")}
    assert len(choices[1].table) == 14


def test_the_n_init_of_select_k_reaches_em(monkeypatch):
    counts, start = [], MixtureModel.random_start
    monkeypatch.setattr(
        MixtureModel,
        "random_start",
        lambda self, k, count, *args: counts.append(count) or start(self, k, count, *args),
    )
    values = with_gaps(wg.simulate("bernoulli", 300, 30, 2, 0.9, random_state=0).responses, 0.01)
    wg.select_k(values, max_k=3, n_init=5, **OMIT)
    assert counts == [5, 5]


@pytest.mark.parametrize("earners", [[0, 1, 1], [1, 1, 1]])
def test_a_long_tail_that_shapes_the_classes_is_pointed_out(earners):
    rng, labels = np.random.default_rng(2), np.repeat([0, 1, 2], 400)
    ratings = rng.binomial(4, rng.uniform(0.1, 0.9, (3, 8))[labels])
    income = rng.lognormal(10, 1, 1200).round() * np.array(earners)[labels]
    with pytest.warns(wg.DataWarning, match="items 8 have a long tail"):
        wg.lca(np.column_stack([ratings, income]), 3, random_state=0)


def test_a_choice_of_k_from_a_handful_of_measurements_is_doubted():
    with pytest.warns(wg.DataWarning, match="by chance"):
        wg.select_k(np.random.default_rng(0).normal(size=(10, 3)), random_state=0)


def genes(n, n_items=60, seed=0):
    """Counts of three classes, whose few wild items would decide a multinomial's classes."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    shapes = np.where(np.arange(n_items) < 6, 0.3, 5)
    means = np.where(np.arange(n_items) < 6, 100, 10) * rng.gamma(4, 0.25, (3, n_items))
    sized = means[labels] * rng.uniform(0.5, 2, (n, 1))
    return rng.poisson(rng.gamma(shapes, sized / shapes)), labels


def test_auto_takes_a_family_of_overdispersed_counts_if_it_has_room():
    counts, labels = genes(300)
    fit, plain = (wg.lca(counts, 3, family=f, random_state=0) for f in ("auto", "multinomial"))
    assert fit.family in ("negative_binomial", "dirichlet_multinomial")
    assert wg.metrics.ari(labels, fit.labels) > 0.95
    assert wg.metrics.ari(labels, plain.labels) < 0.5
    with using(Tuning().replace({"search.most_sums": 100})):
        assert wg.lca(counts, 3, random_state=0).family == "multinomial"


def test_auto_takes_the_ordinal_family_for_ratings_of_one_odd_shape():
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    tilts = rng.normal(0, 0.5, (3, 30, 1)) * np.arange(5) + np.log([3, 1, 4, 1, 3])
    ratings = 1 + (tilts[labels] + rng.gumbel(size=(900, 30, 5))).argmax(axis=2)
    assert wg.lca(ratings, 3, random_state=0).family == "ordinal"


def test_on_many_plain_ratings_the_richer_families_never_see_all_rows(monkeypatch):
    responses = wg.simulate("binomial", 200_000, 60, 3, 4, dtype="int8", random_state=0).responses
    seen, of = set(), Target.of

    def noting(family, of_all, own=None):
        seen.add((family.name, (own or of_all).rows.n_rows == len(responses)))
        return of(family, of_all, own)

    monkeypatch.setattr(Target, "of", noting)
    assert wg.lca(responses, 3, random_state=0).family == "binomial"
    assert {name for name, on_all_rows in seen if on_all_rows} == {"binomial"}
    assert {"ordinal", "negative_binomial"} & {name for name, _ in seen} == {"ordinal"}


@pytest.mark.parametrize("shape", [(200, 30, 6), (300, 100, 4)])
def test_codes_in_no_order_are_not_taken_as_ordinal_for_their_fewer_parameters(shape):
    (n, n_items, n_codes), rng = shape, np.random.default_rng(0)
    labels, logs = np.arange(n) % 3, rng.normal(0, 3 / n_items**0.5, (3, n_items, n_codes))
    codes = -2 + (logs[labels] + rng.gumbel(size=shape)).argmax(axis=2)
    auto, ordinal = (wg.lca(codes, 3, family=f, random_state=0) for f in ("auto", "ordinal"))
    assert auto.family == "categorical"
    assert ordinal.bic < auto.bic
    assert wg.metrics.ari(labels, auto.labels) > wg.metrics.ari(labels, ordinal.labels) + 0.2


def test_classes_that_differ_in_volume_keep_the_poisson():
    rng, labels = np.random.default_rng(0), np.arange(500) % 3
    means = rng.gamma(4, 0.75, 30) * 3.0 ** labels[:, None]
    counts = rng.poisson(rng.gamma(25, means / 25))
    auto, other = (
        wg.lca(counts, 3, family=f, random_state=0) for f in ("auto", "dirichlet_multinomial")
    )
    assert wg.metrics.ari(labels, auto.labels) > 0.95
    assert other.bic < auto.bic


@pytest.mark.filterwarnings("ignore:.*a larger k may do better")
def test_the_command_may_find_a_richer_family_than_its_table_for_k(tmp_path, capsys):
    counts, _ = genes(240, n_items=30)
    np.save(tmp_path / "counts.npy", counts)
    assert wg.select_k(counts, max_k=3, random_state=0).family == "multinomial"
    assert wg.select_k(counts, "bic", 3, random_state=0).family == "negative_binomial"
    flags = "--method", "lca", "--max-k", "3", "--json"
    assert main(["fit", str(tmp_path / "counts.npy"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["family"] == "negative_binomial"


@pytest.mark.one_in(3)
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("family", ["negative_binomial", "dirichlet_multinomial", "multinomial"])
def test_auto_takes_the_family_that_drew_the_counts(family, gaps):
    rng, labels = np.random.default_rng(0), np.arange(1200) % 3
    means = rng.lognormal(1.5, 1, 20) * rng.lognormal(0, 0.5, (3, 20))
    means = means[labels] * rng.lognormal(0, 0.5, (1200, 1))
    if family == "negative_binomial":
        means = rng.gamma(3, means / 3)
    elif family == "dirichlet_multinomial":
        totals = means.sum(axis=1, keepdims=True)
        shares = rng.gamma(60 * means / totals)
        means = totals * shares / shares.sum(axis=1, keepdims=True)
    counts = with_gaps(rng.poisson(means), gaps) if gaps else rng.poisson(means)
    if gaps and family == "multinomial":  # its likelihood is then a bound, and the other's exact
        family = "dirichlet_multinomial"
    assert wg.lca(counts, 3, **OMIT).family == family


@pytest.mark.parametrize("shape", [1e6, 3])
def test_classes_that_proportions_cannot_show_are_pointed_out(shape):
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    means = rng.gamma(4, 0.75, 30) * 2.0 ** labels[:, None] * rng.lognormal(0, 0.15, (900, 1))
    counts = rng.poisson(rng.gamma(shape, means / shape))
    with pytest.warns(wg.DataWarning, match="no better than a single one.*family='poisson'"):
        wg.lca(counts, 3, random_state=0)
    advised = wg.lca(counts, 3, family="poisson", random_state=0)
    assert wg.metrics.ari(labels, advised.labels) > 0.7


def test_what_a_negative_binomial_gains_by_its_totals_does_not_count_as_classes():
    rng = np.random.default_rng(0)
    means = np.append(rng.uniform(1, 5, 29), 16) * rng.lognormal(0, 0.5, (5000, 1))
    counts = rng.poisson(rng.gamma(2, means / 2))
    with pytest.warns(wg.DataWarning, match="no better than a single one"):
        fit = wg.lca(counts, 3, random_state=0)
    assert fit.bic < wg.lca(counts, 1, family="negative_binomial").bic


def test_what_sampling_weights_gain_by_chance_does_not_rule_out_the_ordinal():
    rng, labels = np.random.default_rng(0), np.arange(300) % 3
    tilts = rng.normal(0, 0.28, (3, 40, 1)) * np.arange(5) + np.log([3, 1, 4, 1, 3])
    ratings = 1 + (tilts[labels] + rng.gumbel(size=(300, 40, 5))).argmax(axis=2)
    weights = rng.lognormal(0, 0.7, 300)
    fit = wg.lca(ratings, 3, sample_weight=weights, sampling_weights=True, random_state=0)
    assert fit.family == "ordinal"


@pytest.mark.parametrize("idle", [{"variances": "auto"}, {"variances": "class"}, {"trials": 5000}])
@pytest.mark.parametrize("family", ["multinomial", "negative_binomial", "dirichlet_multinomial"])
def test_refine_keeps_a_family_of_proportions_beside_arguments_that_it_lacks(family, idle):
    counts, _ = genes(120, n_items=12)
    fit = wg.lca(counts, 2, family=family, n_init=0, random_state=0)
    assert wg.refine(counts, fit, **idle).family == family


def test_refine_keeps_a_multinomial_of_complete_rows_on_rows_with_gaps():
    rng, labels = np.random.default_rng(0), np.arange(300) % 3
    counts = rng.poisson(rng.gamma(3, 1, (3, 30))[labels] * rng.lognormal(0, 1, (300, 1)))
    fit = wg.lca(counts, 3, family="multinomial", random_state=0)
    again = wg.refine(with_gaps(counts, 0.02), fit, nan_policy="omit")
    assert again.family == "multinomial"
    assert error(fit.labels, again.labels) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_totals_that_are_about_equal_do_not_rule_out_overdispersion(seed):
    rng, labels = np.random.default_rng(seed), np.arange(600) % 3
    usual = rng.lognormal(0, 1, 30) * rng.lognormal(0, 0.6, (3, 30))
    shares = [rng.dirichlet(6 * usual[label] / usual[label].sum()) for label in labels]
    counts = rng.multinomial(rng.integers(950, 1050, 600), shares)
    assert wg.lca(counts, 3, random_state=0).family == "dirichlet_multinomial"
