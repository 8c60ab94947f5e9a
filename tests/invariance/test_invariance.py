"""Where the optimum is clear, no answer depends on how the problem is posed or computed.

Every variation is compared with the plain path on a dense array, and that with the true classes.
"""

import random
import warnings
from typing import NamedTuple
from unittest import mock

import dask
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import Phase, example, given, settings

import wlcm_gpu as wg
from tests.invariance.problems import Recipe, problem_of, recipes
from tests.invariance.variations import SUMS_OF_SQUARES, VARIATIONS, plainly, posed
from tests.model.parts import Gamma
from wlcm_gpu._core import shortcuts, threads
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels import cells
from wlcm_gpu._model.mixture.families import Kinds
from wlcm_gpu._model.mixture.search import contest, left_out, optimum
from wlcm_gpu._model.mixture.search.runs import Tally
from wlcm_gpu._rows import heights
from wlcm_gpu._solvers import sampling

# With these, 780 rows take every route that large inputs do. The samples' sizes make a plain stride
# fall in with weights that keep every third row.
THRESHOLDS = {
    "kmeans.sample": 84,
    "kmeans.sample_per_class": 16,
    "kmeans.sample_per_item": 1,
    "kmeans.larger_sample": 2,
    "corners.least_sample": 200,
    "corners.sample_per_centre": 4,
    "svd.step_cost": 0,
    "svd.krylov_passes": 1,
    "svd.warm_from": 0,
    "svd.warm_step": 4,
    "em.float32_from": 0,
    "em.float32_on_cpu": True,
    "lookahead.least_rows": 64,
    "lookahead.stride": 3,
    "lookahead.least_stride": 2,
    "lookahead.slow": 0,
    "rank.sample": 128,
    "refine.sample": 84,
    "refine.sample_per_class": 8,
    "gaps.sample": 250,
    "gaps.sample_per_class": 8,
    "gaps.sample_per_item": 1,
    "gaps.pays_from": 2,
    "gaps.part": 3,
    "prior.sample": 84,
    "prior.sample_per_class": 8,
    "prior.random_starts": 2,
    "search.random_starts": 4,
    "search.sample": 250,
    "search.sample_per_class": 8,
    "search.sample_per_item": 1,
}


@pytest.fixture(autouse=True)
def small_inputs_take_every_route(monkeypatch):
    monkeypatch.setattr("wlcm_gpu._kernels.cpu.compact._SHARE", 4)
    monkeypatch.setattr("wlcm_gpu._solvers.compacting._MANY_ITEMS", 8)
    with (
        using(Tuning().replace(THRESHOLDS)),
        dask.config.set(scheduler="synchronous"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


class Answer(NamedTuple):
    """What must not vary."""

    labels: object = None
    family: object = None  # a name, or one for each item
    log_likelihood: float | None = None  # of one wave's worth of answers
    numbers: object = ()  # anything else, free of the units and of any order


def partition(fit):
    return Answer(fit.labels)


def mixture(fit):
    return Answer(fit.labels, fit.family, fit.log_likelihood, [fit.n_parameters, fit.entropy])


def refined(problem, how):
    start = wg.lca(problem.responses, problem.k, **posed(problem).options)
    responses = how.responses(problem.responses)
    # The start is a partition with the classes of that fit, in this variation's units and order.
    means = (np.nan_to_num(start.theta.T) * how.units)[:, how.items]
    return mixture(how.call(wg.refine, responses, wg.rmk(means, problem.k), **how.options))


def not_linear(problem, how):
    """Counts plus 1, as gamma items beside a Poisson one."""
    positive = problem.responses + 1
    names = np.where(how.items == 0, "poisson", Gamma.name).tolist()
    return mixture(
        how.call(wg.lca, how.responses(positive), problem.k, family=names, **how.options)
    )


def by_kinds(problem, how):
    family, responses = Kinds(problem.kinds[how.items]), how.responses(problem.responses)
    return mixture(how.call(wg.lca, responses, problem.k, family=family, **how.options))


def chosen(problem, how, rule):
    choice = how.call(
        wg.select_k, how.responses(problem.responses), rule, problem.k + 1, **how.options
    )
    assert choice.k == problem.k
    found = Answer(choice.fit.labels, frozenset(choice.family.split(", ")))
    if rule != "bic":
        return found
    row = choice.table.iloc[choice.k - 1]
    # With a class too few, any two may merge. So the test of K has one right value only at K = 2.
    tested = [row.scaling, np.log1p(row.lr_sd) / 10 if choice.k == 2 else 0]
    return found._replace(log_likelihood=row.log_likelihood, numbers=np.nan_to_num(tested))


def moves(problem, how):
    """The second wave repeats the first, so that nobody moves."""
    waves = [how.responses(problem.responses)] * 2
    found = wg.transitions(waves, problem.k, **how.options)
    np.testing.assert_array_equal(
        to_host(found.predict(waves, **how.options)), to_host(found.labels)
    )
    return Answer(found.labels[:, 1], found.family, found.log_likelihood / 2, [found.n_parameters])


def related(problem, how):
    responses = how.responses(problem.responses)
    fit = wg.lca(responses, problem.k, **how.options)
    age = (problem.labels + np.random.default_rng(0).normal(0, 2, len(problem.labels)))[how.rows]
    slopes = wg.covariates(responses, fit, age, **how.options).coef[1]
    means = wg.outcomes(responses, fit, age, **how.options)
    return Answer(numbers=[np.ptp(slopes), *np.sort(means.means[0]), *np.sort(means.se[0])])


def inferred(problem, how):
    """The errors and the diagnostics, and the same under other numbers for the classes."""
    responses = how.responses(problem.responses)
    fit = wg.lca(responses, problem.k, **how.options)
    fit = fit.relabel(
        np.argsort(
            wg.class_means(
                problem.labels[how.rows, None],
                fit.labels,
                problem.k,
                sample_weight=how.options["sample_weight"],
            )[0]
        )
    )
    errors, checks = (
        f(responses, fit, **how.options) for f in (wg.standard_errors, wg.diagnostics)
    )
    back = np.argsort(how.items)
    theta = np.nan_to_num(errors.theta[back] / np.reshape(how.units, (-1, 1)))
    pairs = [] if checks.pairs is None else np.nan_to_num(checks.pairs[back][:, back]).ravel() / 100
    numbers = [errors.scaling, *errors.class_shares, *theta.ravel() / theta.max(), *pairs]
    return Answer(fit.labels, numbers=[*numbers, *checks.classification.ravel() / 100])


def with_covariates(problem, how):
    responses = how.responses(problem.responses)
    fit = wg.lca(responses, problem.k, **how.options)
    rng = np.random.default_rng(0)
    age, income = rng.normal(problem.labels, 2, (2, len(problem.labels)))[:, how.rows]
    joint = wg.covariates(responses, fit, age, "one-step", **how.options)
    first = np.argsort(joint.coef[1])
    held = wg.outcomes(responses, fit.relabel(first), income, age, **how.options)
    joint = joint.relabel(first)
    numbers = [*joint.coef[1], *joint.se[1], *held.slopes.ravel(), *held.contrasts_se.ravel()]
    return mixture(joint.fit)._replace(numbers=numbers)


def waves_with_age(problem, how):
    """The second wave has the answers of other subjects."""
    others = np.random.default_rng(0).permutation(len(problem.labels))
    waves = [how.responses(problem.responses), how.responses(problem.responses[others])]
    age = np.random.default_rng(0).normal(problem.labels + problem.labels[others], 2)
    return waves, age[how.rows]


def moves_by_covariates(problem, how):
    """Each wave has profiles of its own."""
    waves, age = waves_with_age(problem, how)
    found = wg.transitions(waves, problem.k, covariates=age, invariant=False, **how.options)
    found = found.relabel(np.argsort(found.initial_slopes[0]))
    errors = wg.standard_errors(waves, found, **how.options)
    numbers = [found.slopes, found.slopes_se, errors.matrices, errors.scaling, found.n_parameters]
    return Answer(found.labels[:, 0], found.family, numbers=np.concatenate(numbers, axis=None))


def compared_moves(problem, how):
    """A slope for each move, tested against one for each destination."""
    waves, age = waves_with_age(problem, how)
    shared, own = (
        wg.transitions(waves, problem.k, covariates=age, slopes_by=kind, **how.options)
        for kind in ("destination", "move")
    )
    own = own.relabel(np.argsort(own.initial_slopes[0]))
    test = wg.compare(waves, shared, own, **how.options)
    numbers = [own.slopes, own.slopes_se, test.df, test.scalings, test.p_value]
    return Answer(own.labels[:, 0], own.family, numbers=np.concatenate(numbers, axis=None))


def grades(problem, how):
    memberships = wg.gom(how.responses(problem.responses), problem.k, **how.options).memberships
    return Answer(to_host(memberships).argmax(axis=1))


def as_distribution(problem, how):
    """The rows' own log-likelihoods, also in a module; and what is expected in their gaps."""
    responses = how.responses(problem.responses)
    fit = wg.lca(responses, problem.k, **how.options)
    weights = how.options["sample_weight"]
    weights = np.ones(len(how.rows)) if weights is None else weights
    applied = how.options | {"sample_weight": None}
    logs = to_host(fit.log_prob(responses, **applied)).astype(float)
    dense = torch.tensor((problem.responses * how.units)[how.rows][:, how.items])
    in_module = wg.nn.Mixture.from_fit(fit).cpu().log_prob(dense)
    # A row without weight may hold a level that the fit never saw, which the module rules out.
    np.testing.assert_allclose(in_module[weights > 0], logs[weights > 0], atol=0.01)
    filled = to_host(fit.impute(responses, **applied)).astype(float)
    means = np.average(filled, axis=0, weights=weights)[np.argsort(how.items)] / how.units
    return Answer(fit.labels, fit.family, weights @ logs, means)


def likeliest(problem, how):
    responses = how.responses(problem.responses)
    fit = wg.lca(responses, problem.k, **how.options)
    filled = to_host(fit.impute(responses, likeliest=True, **how.options)).astype(float)
    means = np.average(filled, axis=0, weights=how.options["sample_weight"])
    return Answer(fit.labels, fit.family, numbers=means[np.argsort(how.items)])


def in_batches(problem, how):
    """All rows three times, in a module: for the search, for a usual step and for a fixed one."""
    responses, layer = (
        how.responses(problem.responses),
        wg.nn.Mixture(len(how.items), problem.k, "auto", dtype=torch.float64),
    )
    for step in (None, None, 0.3):
        layer.partial_fit(responses, step=step, **how.options)
    return mixture(layer.to_fit(responses, **how.options))


def fitted(method, read, **own):
    return lambda p, how: read(
        how.call(method, how.responses(p.responses), p.k, **own, **how.options)
    )


# A method joins here.
METHODS = {
    "sck": fitted(wg.sck, partition),
    "sck at its own rank": fitted(wg.sck, partition, rank="auto"),
    "rmk": fitted(wg.rmk, partition),
    "gom": grades,
    "lca": fitted(wg.lca, mixture),
    "lca with a family that is not linear": not_linear,
    "lca by kinds": by_kinds,
    "lca of ratings": fitted(wg.lca, mixture, family="ratings"),
    "lca of ordinal items": fitted(wg.lca, mixture, family="ordinal"),
    "lca with a factor": fitted(wg.lca, mixture, family="ordinal", factors=1),
    "lca of correlated items": fitted(wg.lca, mixture, covariance="full"),
    "lca by negative_binomial": fitted(wg.lca, mixture, family="negative_binomial"),
    "lca by dirichlet_multinomial": fitted(wg.lca, mixture, family="dirichlet_multinomial"),
    "refine": refined,
    "select_k": lambda p, how: chosen(p, how, "auto"),
    "select_k by BIC": lambda p, how: chosen(p, how, "bic"),
    "transitions": moves,
    "covariates and outcomes": related,
    "errors and diagnostics": inferred,
    "covariates in one step": with_covariates,
    "transitions by covariates": moves_by_covariates,
    "slopes by move, and compare": compared_moves,
    "log_prob and impute": as_distribution,
    "partial_fit": in_batches,
    "lca's likeliest answers": likeliest,
}


def assert_true_classes(problem, how, found):
    if found.labels is not None:
        counted = slice(None) if problem.weights is None else problem.weights[how.rows] > 0
        truth, labels = problem.labels[how.rows][counted], to_host(found.labels)[counted]
        assert wg.metrics.hamming_error(truth, labels) == 0


def assert_same_answer(problem, how, found, expected):
    assert_true_classes(problem, how, found)
    family = expected.family
    assert found.family == (tuple(np.array(family)[how.items]) if type(family) is tuple else family)
    if expected.log_likelihood is not None:
        weights = np.ones(len(problem.labels)) if problem.weights is None else problem.weights
        jacobian = (weights @ ~np.isnan(problem.responses) * np.log(how.units)).sum()
        assert found.log_likelihood + jacobian == pytest.approx(expected.log_likelihood, abs=0.01)
    np.testing.assert_allclose(found.numbers, expected.numbers, atol=1e-4)


def usual_variations(method, recipe):
    """All in a full run, which alone draws problems. Otherwise each problem has its own few."""
    if Phase.generate in QUICK.phases:
        return VARIATIONS
    others = [name for name in VARIATIONS if name != "shortcuts"]
    return ["shortcuts", *random.Random(f"{method} {recipe}").sample(others, 3)]


def assert_invariant(method, recipe, variations=None):
    problem, variations = problem_of(recipe), variations or usual_variations(method, recipe)
    expected = METHODS[method](problem, plainly(problem))
    assert_true_classes(problem, plainly(problem), expected)
    for name in variations:
        if (how := VARIATIONS[name](problem)) and method not in how.lacks:
            try:
                assert_same_answer(problem, how, METHODS[method](problem, how), expected)
            except Exception as error:
                error.add_note(f"{method} varied with: {name}")
                raise


MIXED = Recipe(("yes/no", "measure", "count"))
PERIODIC = Recipe(("rating",), n_items=24, rare=True, weights="every third", order="by class")
IN_BOOKLETS = Recipe(("rating",), gaps="booklets", weights="whole")
QUICK = settings(settings.get_profile("invariance"), max_examples=3)  # drawn with --full alone


@pytest.mark.parametrize("method", SUMS_OF_SQUARES)
@QUICK
@example(recipe=PERIODIC)
@example(recipe=IN_BOOKLETS)
@given(recipe=recipes(one_scale=True))
def test_a_partition_does_not_vary(method, recipe):
    assert_invariant(method, recipe)


@settings(QUICK, max_examples=12)
@example(recipe=MIXED)
@example(recipe=Recipe(("yes/no", "count"), k=2, rare=True, gaps="one", seed=817))
@example(recipe=Recipe(("words",), gaps="scattered", weights="every other"))
@example(recipe=PERIODIC)
@example(recipe=IN_BOOKLETS)
@given(recipe=recipes())
def test_lca_does_not_vary(recipe):
    assert_invariant("lca", recipe)


@pytest.mark.parametrize(
    "method", [name for name in METHODS if name not in SUMS_OF_SQUARES and "lca" not in name]
)
@settings(QUICK, max_examples=2)
@example(recipe=MIXED._replace(weights="every third", rare=True))
@given(recipe=recipes())
def test_what_builds_on_a_mixture_does_not_vary(method, recipe):
    if method == "select_k":
        # The edge test's margin is for samples of thousands. On 250 rows it can reject by chance,
        # and the rule that then decides passes over a small class.
        recipe = recipe._replace(rare=False)
    assert_invariant(method, recipe)


@pytest.mark.parametrize("method", ["sck", "rmk"])
def test_the_search_among_many_classes_does_not_vary(method):
    as_if_many = {"restarts.worthwhile": 1, "restarts.many_classes": 2}
    with using(Tuning().replace(THRESHOLDS | as_if_many)):
        assert_invariant(method, PERIODIC)


@pytest.mark.parametrize("method", ["gom", "covariates and outcomes", "errors and diagnostics"])
def test_blocks_that_are_shared_among_threads_do_not_vary(method, monkeypatch):
    batches = []
    monkeypatch.setattr(heights, "HOST_BLOCK", 2**8)
    monkeypatch.setattr(threads, "thread_limit", lambda: batches.append(3) or 3)
    assert_invariant(method, Recipe(("rating",), gaps="scattered"), ["streamed", "blocks", "csr"])
    assert batches


@pytest.mark.parametrize("gaps", ["none", "scattered"])
@pytest.mark.parametrize("method", ["covariates and outcomes", "errors and diagnostics"])
def test_errors_that_skip_unlikely_classes_do_not_vary(method, gaps, monkeypatch):
    monkeypatch.setattr("wlcm_gpu._model.mixture.information.sums._MANY_VALUES", 0)
    assert_invariant(method, Recipe(("rating",), gaps=gaps, weights="whole"))


def test_the_test_of_k_does_not_vary():
    recipe = Recipe(("yes/no", "count"), k=2, gaps="scattered", weights="whole")
    problem = problem_of(recipe)
    assert all(chosen(problem, plainly(problem), "bic").numbers)
    assert_invariant("select_k by BIC", recipe)


@pytest.mark.parametrize("gaps", ["none", "scattered"])
def test_a_family_that_is_not_linear_does_not_vary(gaps):
    recipe = Recipe(("count",), gaps=gaps, weights="whole")
    assert_invariant("lca with a family that is not linear", recipe)


@pytest.mark.parametrize("gaps", ["none", "scattered"])
@pytest.mark.parametrize("family", ["negative_binomial", "dirichlet_multinomial"])
def test_overdispersed_counts_do_not_vary(family, gaps):
    assert_invariant(f"lca by {family}", Recipe(("words",), n_items=30, gaps=gaps, weights="whole"))


@pytest.mark.parametrize("gaps", ["none", "scattered"])
def test_the_choice_of_the_negative_binomial_does_not_vary(gaps):
    recipe = Recipe(("genes",), n_items=30, gaps=gaps, weights="whole")
    problem = problem_of(recipe)
    assert METHODS["lca"](problem, plainly(problem)).family == "negative_binomial"
    assert_invariant("lca", recipe)


@pytest.mark.parametrize("gaps", ["none", "booklets"])
def test_ratings_do_not_vary(gaps):
    assert_invariant("lca of ratings", Recipe(("rating",), gaps=gaps, weights="whole"))


@pytest.mark.parametrize("gaps", ["none", "booklets"])
@pytest.mark.parametrize("method", ["lca of ordinal items", "lca with a factor"])
def test_ordinal_items_do_not_vary(method, gaps):
    assert_invariant(method, Recipe(("graded",), n_items=30, gaps=gaps, weights="whole"))


@pytest.mark.parametrize("gaps", ["none", "scattered"])
def test_the_families_of_stated_kinds_do_not_vary(gaps):
    kinds = "yes/no", "graded", "code", "count", "measure"
    recipe = Recipe(kinds, n_items=30, gaps=gaps, weights="whole")
    problem = problem_of(recipe)
    found = by_kinds(problem, plainly(problem)).family
    assert found[:15:3] == ("bernoulli", "categorical", "categorical", "poisson", "normal")
    assert_invariant("lca by kinds", recipe)


@pytest.mark.parametrize("gaps", ["none", "scattered"])
def test_correlated_items_do_not_vary(gaps):
    recipe = Recipe(("measure",), n_items=9, gaps=gaps, weights="whole")
    assert_invariant("lca of correlated items", recipe)


@pytest.mark.one_in(4)
@pytest.mark.parametrize(
    "method",
    [
        "refine",
        "select_k",
        "transitions",
        "covariates and outcomes",
        "errors and diagnostics",
        "covariates in one step",
        "transitions by covariates",
        "log_prob and impute",
        "partial_fit",
    ],
)
def test_what_builds_on_a_mixture_takes_absent_entries_as_gaps(method):
    variations = [name for name in VARIATIONS if name.startswith("absent")]
    assert_invariant(method, MIXED._replace(gaps="scattered"), variations)


def test_the_likeliest_answers_do_not_vary():
    recipe = Recipe(("yes/no", "rating"), gaps="scattered", weights="whole")
    assert_invariant("lca's likeliest answers", recipe)


def test_a_choice_of_family_on_a_second_sample_does_not_vary(monkeypatch):
    draw, drawn = contest.second_sample, []

    def recorded(rows, first):
        drawn.append(draw(rows, first))
        return drawn[-1]

    monkeypatch.setattr(contest, "second_sample", recorded)
    with using(Tuning().replace(THRESHOLDS | {"search.second_sample": 1})):
        assert_invariant("lca", Recipe(("count",), n_items=24))
    assert any(drawn)


@pytest.mark.parametrize(
    "recipe",
    [Recipe(("code",), gaps="scattered", weights="whole"), Recipe(("words",), weights="whole")],
    ids=["levels", "counts"],
)
def test_the_moves_out_of_a_local_optimum_do_not_vary(recipe, monkeypatch):
    """Classes as clear as these need no move, so the search is made to try both."""
    monkeypatch.setattr(Tally, "most_agree", False)
    forced = {"split.few_classes": 0, "left_out.influence": 0}
    with (
        using(Tuning().replace(THRESHOLDS | forced)),
        mock.patch.object(optimum, "split_and_merged", wraps=optimum.split_and_merged) as splits,
        mock.patch.object(left_out, "_first_step", wraps=left_out._first_step) as steps,
    ):
        assert_invariant("lca", recipe)
    assert splits.called
    assert steps.called


def test_these_inputs_take_every_shortcut_and_the_plain_path_takes_none():
    dense, gapped = (
        problem_of(Recipe(("rating",), gaps=g)).responses for g in ("none", "scattered")
    )
    wide = scipy.sparse.csr_array(np.hstack([dense, np.zeros((len(dense), 200))]))
    store = VARIATIONS["streamed"](problem_of(MIXED)).store
    calls = [
        lambda **options: wg.sck(dense, 3, kernel="fused", **options),
        lambda **options: wg.sck(wide, 3, **options),
        lambda **options: wg.sck(gapped, 3, nan_policy="omit", **options),
        lambda **options: wg.rmk(dense, 3, **options),
        lambda **options: wg.rmk(store(dense[:100, :9]), 3, **options),
        lambda **options: wg.lca(dense[:, :3], 4, **options),
        lambda **options: wg.refine(dense, wg.sck(dense, 3), **options),
        lambda **options: wg.lca(dense.astype("int8"), 3, **options),
    ]
    taken = {name for call in calls for name in call(random_state=0).info.shortcuts}
    assert taken == set(shortcuts.NAMES)
    assert not any(call(random_state=0, shortcuts=False).info.shortcuts for call in calls)


def test_one_range_for_all_sparse_items_would_be_caught(monkeypatch):
    by_item = cells._greatest_by_item

    def of_all_items(block, x, *args, **options):
        found = by_item(block, x, *args, **options)
        return np.full_like(found, found.max()) if isinstance(x, cells.Entries) else found

    monkeypatch.setattr(cells, "_greatest_by_item", of_all_items)
    for variation in ("csr", "fused"):
        with pytest.raises(AssertionError):
            assert_invariant("lca", MIXED, [variation])


def test_a_stride_that_is_blind_to_weights_would_be_caught(monkeypatch):
    def every_nth(rows, size, rng, importance=None):
        indices = np.arange(0, rows.n_rows, max(1, rows.n_rows // size) | 1)[None]
        weights = rows.weights and rows.weights.take(indices).on_host()[..., 0]
        return sampling.Drawn(indices, weights)

    recipe = Recipe(("rating",), gaps="scattered", weights="every third")
    monkeypatch.setattr(sampling, "draw", every_nth)
    with pytest.raises((AssertionError, ValueError)):
        assert_invariant("refine", recipe, ["shortcuts"])
