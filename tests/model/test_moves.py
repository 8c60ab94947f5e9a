"""The moves that lead EM out of a local optimum, and the count of starts that reach the best."""

import numpy as np
import pytest
import scipy.sparse
from scipy import special

import wlcm_gpu as wg
from tests.support import with_gaps
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._model.job import open_job
from wlcm_gpu._model.mixture.families import REGISTRY, Answers, Categorical, Choices
from wlcm_gpu._model.mixture.model import Target
from wlcm_gpu._model.mixture.search import left_out, split_merge
from wlcm_gpu._model.mixture.search.runs import Runs
from wlcm_gpu._solvers.em import Limits

error = wg.metrics.hamming_error


def opened(responses, **options):
    return open_job(responses, {"nan_policy": "omit", **options}, lambda: None)


def from_labels(rows, name, labels):
    answers = Answers(rows)
    target = Target.of(REGISTRY[name].for_answers(answers, Choices()), answers)
    start = target.model.start(rows.align(labels[None, :, None]), labels.max() + 1)
    return Runs.of(target, start, ["labels"], Limits())


def labels_of(runs):
    return runs.model.classify(runs.ends.parameters, "labels").on_host().ravel()


@pytest.mark.parametrize("name", ["bernoulli", "poisson", "normal", "categorical", "multinomial"])
def test_split_and_merge_parts_two_classes_and_joins_two_halves(name):
    rng, truth = np.random.default_rng(0), np.arange(1000) % 5
    high = rng.random((5, 60)) < 0.5
    responses = rng.binomial(1 if name == "bernoulli" else 3, 0.15 + 0.7 * high[truth]) * 1.0
    wrong = np.where(truth == 1, 0, np.where((truth == 2) & (np.arange(1000) < 500), 1, truth))
    with opened(responses) as job:
        stuck, right = (from_labels(job.rows, name, labels) for labels in (wrong, truth))
        assert error(truth, labels_of(stuck)) > 0.15
        found = split_merge.split_and_merged(stuck, job.rows, Limits(), rng)
        assert error(truth, labels_of(found)) == 0
        assert found.ends.log_likelihood == pytest.approx(right.ends.log_likelihood, abs=0.01)
        assert split_merge.split_and_merged(right, job.rows, Limits(), rng) is right


@pytest.mark.full
def test_lca_comes_nearer_the_optimum_of_many_overlapping_classes():
    def shortfalls(seed):
        rng = np.random.default_rng(seed)
        truth = rng.choice(24, 3000, p=special.softmax(np.linspace(0, 2.5, 24)))
        responses = rng.poisson(rng.gamma(12, 0.25, (24, 40))[truth]) * 1.0
        with opened(responses) as job:
            best = from_labels(job.rows, "poisson", truth).criteria.log_likelihood
        fit = wg.lca(responses, 24, family="poisson", random_state=0)
        with using(Tuning().replace({"split.most_rounds": 0})):
            plain = wg.lca(responses, 24, family="poisson", random_state=0)
        return best - fit.log_likelihood, best - plain.log_likelihood

    with_moves, without = np.mean([shortfalls(seed) for seed in range(3)], axis=0)
    assert with_moves < without / 2


def by_brute_force(responses, labels, weights, score):
    """Each row's posterior under the classes of all other subjects."""
    k, found = labels.max() + 1, []
    for i, row in enumerate(responses):
        others = weights - (np.arange(len(labels)) == i)
        logs = [score(row, others * (labels == c)) for c in range(k)]
        found.append(special.softmax(logs + np.log(np.bincount(labels, weights))))
    return np.array(found)


@pytest.mark.parametrize("storage", ["dense", "gaps", "sparse"])
@pytest.mark.parametrize("kind", ["levels", "counts"])
def test_a_step_scores_each_row_in_the_classes_of_the_others(kind, storage):
    rng, labels = np.random.default_rng(2), np.arange(45) % 3
    responses, weights = rng.binomial(3, 0.3, (45, 7)) * 1.0, rng.integers(1, 4, 45) * 1.0
    responses = with_gaps(responses, 0.2) if storage == "gaps" else responses
    answered, counts = ~np.isnan(responses), np.nan_to_num(responses)

    def of_levels(row, members):
        same = responses == row
        usual = weights @ same / (weights @ answered)
        return np.log(
            ((members @ same + 4 * usual) / (members @ answered + 4))[~np.isnan(row)]
        ).sum()

    def of_counts(row, members):
        own = ~np.isnan(row)
        sums = (members @ counts + 4 * weights @ counts / (weights @ answered))[own]
        return row[own] @ np.log(sums / sums.sum())

    given = scipy.sparse.csr_array(responses) if storage == "sparse" else responses
    absent = "zero" if storage == "sparse" else None
    with opened(given, sample_weight=weights, absent=absent) as job:
        posterior = job.rows.align(np.eye(3)[labels][None])
        if kind == "levels":
            step = left_out._of_levels(job.rows, Categorical.of(range(4)), posterior, 1.0, 4.0)
        else:
            step = left_out._of_counts(job.rows, posterior, 1.0, 4.0)
        found = step.posterior.on_host()[0]
    expected = by_brute_force(
        responses, labels, weights, of_levels if kind == "levels" else of_counts
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["bernoulli", "multinomial"])
def test_rows_that_hold_themselves_in_a_wrong_class_are_let_go(name):
    rng, truth = np.random.default_rng(3), np.arange(120) % 3
    responses = 1.0 * (rng.random((120, 3000)) < 0.04 * rng.gamma(2, 0.5, (3, 3000))[truth])
    wrong = np.where(np.arange(120) < 12, (truth + 1) % 3, truth)
    with opened(responses) as job:
        stuck = from_labels(job.rows, name, wrong)
        assert error(truth, labels_of(stuck)) > 0.08
        found = left_out.with_rows_left_out(stuck, Answers(job.rows), Limits())
        assert error(truth, labels_of(found)) < 0.03
        assert found.ends.log_likelihood > stuck.ends.log_likelihood


def test_all_starts_reach_the_one_optimum_of_two_clear_classes(tmp_path):
    responses = wg.simulate("poisson", 400, 12, 2, rho=9, random_state=0).responses
    spectral = wg.lca(responses, 2, family="poisson", n_init=0, random_state=0).info
    assert spectral.starts == spectral.starts_at_best >= 3
    fit = wg.lca(responses, 2, family="poisson", n_init=300, random_state=0)
    assert fit.info.starts == fit.info.starts_at_best == spectral.starts + 300
    fit.save(tmp_path / "fit.npz")
    assert wg.load(tmp_path / "fit.npz").info.starts_at_best == fit.info.starts


def test_few_starts_reach_the_best_optimum_of_noise():
    noise = np.random.default_rng(0).integers(2, size=(200, 20))
    info = wg.lca(noise, 6, family="bernoulli", random_state=0).info
    assert info.starts > 64
    assert 1 <= info.starts_at_best <= 3
    assert wg.sck(noise, 2, random_state=0).info.starts is None


def test_on_a_sample_a_class_that_bic_would_give_up_leads_to_splits():
    rng, k = np.random.default_rng(5), 6
    labels = rng.choice(k, 40_000, p=rng.dirichlet(np.full(k, 4)))
    rates = rng.gamma(4, 0.3, 32) * np.exp(0.15 * rng.normal(size=(k, 32)))
    rates *= 2.0 ** np.arange(k)[:, None]
    counts = rng.poisson(rates[labels])
    fit = wg.lca(counts, k, family="poisson", random_state=0)
    assert "mixture sample" in fit.info.shortcuts
    best = (counts @ np.log(rates).T - rates.sum(axis=1)).argmax(axis=1)
    assert error(best, fit.labels) < 0.01
