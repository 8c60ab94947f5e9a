"""`Kinds` as a family: "auto", among the families that suit each item's kind."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone

import wlcm_gpu as wg
from tests.jobs.stopping import stopped_after
from wlcm_gpu._model.job import open_job
from wlcm_gpu._model.mixture.families import Answers, Kinds
from wlcm_gpu._model.mixture.families.candidates import Candidates

pytestmark = pytest.mark.one_in(2)
N = 600
LABELS = np.arange(N) % 2
# Each has its stated kind, the family that suits it best, and its answers from 0 or 1 for "high".
ITEMS = {
    "yes/no": ("binary", "bernoulli", lambda rng, high: rng.random(N) < 0.15 + 0.7 * high),
    "1/2": ("binary", "categorical", lambda rng, high: 1 + (rng.random(N) < 0.15 + 0.7 * high)),
    "vote": ("binary", "signed", lambda rng, high: 2 * (rng.random(N) < 0.15 + 0.7 * high) - 1),
    "rating": ("ordinal", "ordinal", lambda rng, high: 1 + rng.binomial(4, 0.3 + 0.4 * high)),
    "quarters": ("ordinal", "ordinal", lambda rng, high: 25 * rng.binomial(4, 0.3 + 0.4 * high)),
    "code": ("nominal", "categorical", lambda rng, high: 1 + rng.binomial(4, 0.3 + 0.4 * high)),
    "visits": ("count", "poisson", lambda rng, high: rng.poisson(1 + 3 * high)),
    "height": ("measure", "normal", lambda rng, high: rng.normal(165 + 14 * high, 7)),
    "score": ("measure", "normal", lambda rng, high: rng.normal(5 + 4 * high, 1.5).round()),
}
SURVEY = ["yes/no", "rating", "rating", "code", "visits", "height"]
QUICK = {"random_state": 0, "n_init": 4}


def survey(names):
    """The answers, their kinds, and the list of their families."""
    rng = np.random.default_rng(0)
    kinds, families, draws = zip(*(ITEMS[name] for name in names), strict=True)
    columns = [draw(rng, (LABELS + j) % 2) for j, draw in enumerate(draws)]
    if {"nominal", "count", "measure"} & set(
        kinds
    ):  # beside which ratings are categorical, as for "auto"
        families = tuple(name.replace("ordinal", "categorical") for name in families)
    return np.column_stack(columns).astype(float), Kinds(kinds), families


def competing(responses, family, variances="shared"):
    with open_job(responses, {"nan_policy": "omit"}, lambda: None) as job:
        asked = Candidates.checked(family, variances, None, 0, "diagonal")
        return [one.called for one in asked.families(Answers(job.rows.widened()), job.rows)]


def assert_same_model(fit, expected):
    assert np.all(np.array(fit.family) == np.array(expected.family))
    assert fit.n_parameters == expected.n_parameters
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)


def test_kinds_are_a_value():
    kinds = Kinds(["count", None])
    assert {kinds, pickle.loads(pickle.dumps(kinds))} == {Kinds(("count", None))}
    with pytest.raises(wg.InputError, match="kind of item 1 is 'interval'"):
        Kinds(("count", "interval"))
    with pytest.raises(wg.InputTypeError, match="a kind for each item"):
        Kinds("count")
    with pytest.raises(wg.InputError, match="2 kinds for 6 items"):
        wg.lca(survey(SURVEY)[0], 2, family=Kinds((None, None)))


@pytest.mark.parametrize(
    "names",
    [
        SURVEY,
        ["code"] * 4,
        ["score"] * 4,
        ["visits"] * 4,
        ["quarters"] * 4,
        ["vote"] * 4,
        ["1/2"] * 4,
        ["yes/no", "1/2", "code", "code"],
        ["rating", "rating", "code", "visits"],
    ],
    ids=" ".join,
)
def test_kinds_give_the_fit_of_their_list_of_families(names):
    responses, kinds, families = survey(names)
    fit = wg.lca(responses, 2, family=kinds, **QUICK)
    assert_same_model(fit, wg.lca(responses, 2, family=families, **QUICK))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("yes/no", ["bernoulli"]),
        ("rating", ["binomial", "categorical", "ordinal"]),
        ("code", ["categorical"]),
        (
            "visits",
            ["poisson", "binomial", "multinomial", "negative_binomial", "dirichlet_multinomial"],
        ),
        ("height", ["normal", "exponential"]),
    ],
)
def test_items_of_one_kind_add_no_family_to_the_contest(name, expected):
    responses, kinds, _ = survey([name] * 5)
    assert competing(responses, kinds) == expected
    assert set(expected) <= set(competing(responses, "auto"))


def test_a_yes_no_item_may_share_the_family_of_ordinal_ones():
    responses, kinds, _ = survey(["yes/no", "rating", "rating", "rating"])
    assert competing(responses, kinds) == ["binomial", "categorical", "ordinal"]


@pytest.mark.parametrize("names", [["yes/no"] * 5, ["rating"] * 5, ["yes/no", "code", "height"]])
def test_kinds_that_agree_with_auto_give_its_fit(names):
    responses, kinds, _ = survey(names)
    fit, automatic = (wg.lca(responses, 2, family=one, **QUICK) for one in (kinds, "auto"))
    assert_same_model(fit, automatic)


@pytest.mark.parametrize("how", [{}, {"factors": 1}, {"covariance": "full"}], ids=str)
def test_unknown_kinds_are_auto(how):
    responses = survey(["rating", "rating", "rating", "height"])[0]
    fit, automatic = (
        wg.lca(responses, 1, family=one, **how, **QUICK) for one in (Kinds([None] * 4), "auto")
    )
    assert (fit.family, fit.history) == (automatic.family, automatic.history)


def test_an_item_of_unknown_kind_gets_the_family_that_auto_gives_it():
    responses = survey(["visits", "yes/no", "code", "height"])[0]
    fit = wg.lca(responses, 2, family=Kinds(("count", None, None, None)), **QUICK)
    assert fit.family == ("poisson", "bernoulli", "categorical", "normal")


def test_ordinal_items_are_categorical_where_the_classes_differ_in_their_use_of_the_extremes():
    responses, kinds, _ = survey(["rating"] * 5 + ["height"])
    rng = np.random.default_rng(1)
    extreme, mild = (rng.choice(levels, (N, 5)) for levels in ([1, 1, 3, 5, 5], [2, 2, 3, 4, 4]))
    responses[:, :5] = np.where(LABELS[:, None], extreme, mild)
    assert wg.lca(responses, 2, family=kinds, **QUICK).family == ("categorical",) * 5 + ("normal",)


def test_many_overdispersed_counts_beside_other_items_are_negative_binomial():
    rng, high = np.random.default_rng(0), np.arange(12) % 2 == LABELS[:, None]
    genes = rng.poisson(rng.gamma(2, (2 + 10 * high) * rng.uniform(1, 4, (N, 1))))
    responses, kinds = np.column_stack([genes, survey(["code"])[0]]), ["count"] * 12 + ["nominal"]
    with pytest.warns(wg.DataWarning, match="goes by the proportions"):
        fit = wg.lca(responses, 2, family=Kinds(kinds), **QUICK)
    assert fit.family == ("negative_binomial",) * 12 + ("categorical",)
    assert wg.metrics.hamming_error(LABELS, fit.labels) < 0.02
    few = competing(responses[:, -4:], Kinds(kinds[-4:]))
    assert few == [("poisson",) * 3 + ("categorical",)]


def test_ratings_compete_where_auto_tries_them():
    responses, kinds, _ = survey(["rating"] * 20)
    responses[np.random.default_rng(0).random(responses.shape) < 0.6] = np.nan
    assert "ratings" in competing(responses, kinds)
    assert "ratings" not in competing(responses, kinds, variances="class")
    assert competing(responses, Kinds(["nominal"] * 20)) == ["categorical"]


@pytest.mark.filterwarnings("ignore:.*(answered|answers):wlcm_gpu.DataWarning")
@pytest.mark.parametrize("value", [0, 3, -2.5, np.nan])
@pytest.mark.parametrize("names", [SURVEY, ["visits"] * 4, ["code"] * 4], ids=" ".join)
def test_constant_and_empty_items_of_any_kind_change_nothing(names, value):
    responses, kinds, families = survey(names)
    wider = np.column_stack([responses, np.full((N, 5), value)])
    more = Kinds((*kinds.of_items, "binary", "ordinal", "nominal", "count", "measure"))
    fit = wg.lca(wider, 2, family=more, nan_policy="omit", **QUICK)
    assert tuple(np.broadcast_to(fit.family, wider.shape[1])[: len(names)]) == families
    plain = wg.lca(responses, 2, family=families, **QUICK)
    assert wg.metrics.hamming_error(plain.labels, fit.labels) == 0
    assert_same_model(wg.lca(wider, 2, family=more, init=fit), fit)


@pytest.mark.parametrize(
    ("how", "families"),
    [
        ({"factors": 1}, ["ordinal"] * 3 + ["categorical", "poisson", "normal"]),
        ({"covariance": "full"}, ["normal"] * 3 + ["categorical", "normal", "normal"]),
        ({"variances": "class"}, survey(SURVEY)[2]),
    ],
    ids=["factor", "covariance", "variances"],
)
def test_nominal_items_stay_categorical_under_the_other_options(how, families):
    responses, kinds, _ = survey(SURVEY)
    how = {"variances": "shared"} | how
    fit = wg.lca(responses, 2, family=kinds, **how, **QUICK)
    assert_same_model(fit, wg.lca(responses, 2, family=families, **how, **QUICK))
    assert_same_model(wg.refine(responses, fit, kinds), fit)
    assert_same_model(wg.lca(responses, 2, family=kinds, init=fit), fit)


@pytest.mark.parametrize(
    ("how", "message"),
    [({"factors": 1}, "there is none"), ({"covariance": "full"}, "all items are nominal")],
)
def test_nominal_items_alone_cannot_be_related(how, message):
    responses, kinds, _ = survey(["code"] * 4)
    with pytest.raises(wg.InputError, match=message):
        wg.lca(responses, 2, family=kinds, **how)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("height", "count", "fractions. Correct them, or give it the kind 'measure'"),
        ("vote", "count", "negative numbers. Make any code"),
        ("height", "ordinal", "more than 64 values. Bin them"),
        ("height", "nominal", "more than 64 values. Merge"),
        ("rating", "binary", "more than two values. Correct"),
    ],
)
def test_a_kind_that_the_answers_contradict_is_refused(name, kind, message):
    responses = survey(["yes/no", "quarters", name])[0]
    with pytest.raises(wg.InputError, match=f"item 2 .* is '{kind}', but .*{message}"):
        wg.lca(responses, 2, family=Kinds(("binary", "ordinal", kind)))


def test_a_mixture_is_kept_only_if_it_suits_the_kinds():
    responses, kinds, families = survey(SURVEY)
    plain = [name.replace("ordinal", "categorical") for name in families]
    suited, unsuited = (wg.lca(responses, 2, family=one, **QUICK) for one in (plain, "normal"))
    assert wg.refine(responses, suited, kinds).family == tuple(plain)
    assert wg.refine(responses, unsuited, kinds).family == families
    with pytest.raises(wg.InputError, match=r"normal for item 0 .* its kind is 'binary'"):
        wg.lca(responses, 2, family=kinds, init=unsuited)


def test_a_partition_goes_on_in_the_families_of_the_kinds():
    responses, kinds, families = survey(SURVEY)
    partition = wg.rmk(responses, 2, random_state=0)
    assert wg.refine(responses, partition, kinds).family == families
    assert wg.lca(responses, 2, family=kinds, init=partition).family == families


def test_select_k_takes_kinds_under_every_rule():
    responses, kinds, families = survey(SURVEY)
    by_bic, by_default = (
        wg.select_k(responses, rule, 3, family=kinds, **QUICK) for rule in ("bic", "auto")
    )
    assert (by_bic.k, by_bic.fit.family) == (2, families)
    assert by_default.fit.family == tuple(one.replace("ordinal", "categorical") for one in families)
    with pytest.warns(wg.DataWarning, match="max_k"):
        assert wg.select_k(responses, "paper", 2, family=kinds, **QUICK).method == "paper"


def test_transitions_take_kinds():
    responses, kinds, families = survey(SURVEY)
    waves = [responses, np.roll(responses, 1, axis=0)[np.r_[0:N:2, 1:N:2]]]
    found, expected = (wg.transitions(waves, 2, family=one, **QUICK) for one in (kinds, families))
    assert_same_model(found, expected)


def test_the_estimator_takes_kinds_whole_and_in_batches():
    responses, kinds, families = survey(SURVEY)
    model = wg.LCA(2, family=kinds, **QUICK)
    assert pickle.loads(pickle.dumps(clone(model).fit(responses))).fit_.family == families
    for batch in np.split(responses, 3):
        model.partial_fit(batch)
    assert model.fit_.family[3:] == families[3:]


def test_batches_do_not_go_on_in_a_family_that_does_not_suit():
    responses, kinds, _ = survey(SURVEY)
    model = wg.LCA(2, family="normal", **QUICK).fit(responses)
    with pytest.raises(wg.InputError, match="The model so far has the family normal for item 0"):
        model.set_params(family=kinds).partial_fit(responses)


def test_a_module_takes_kinds():
    responses, kinds, families = survey(SURVEY)
    fitted, fresh = (wg.nn.Mixture(6, 2, family=kinds) for _ in range(2))
    fresh.load_state_dict(fitted.state_dict())
    fresh.load_state_dict(fitted.fit(torch.tensor(responses), random_state=0).state_dict())
    assert fresh.to_fit().family == families


def test_a_checkpoint_knows_its_kinds_and_the_fit_can_be_saved(tmp_path):
    responses, kinds, families = survey(SURVEY)
    options = QUICK | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt), stopped_after(30):
        wg.lca(responses, 2, family=kinds, **options)
    with pytest.raises(wg.InputError, match="other options: family was Kinds"):
        wg.lca(responses, 2, family=Kinds((None, *kinds.of_items[1:])), **options)
    wg.lca(responses, 2, family=kinds, **options).save(tmp_path / "fit.npz")
    assert wg.load(tmp_path / "fit.npz").family == families
