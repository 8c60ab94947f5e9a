"""`fit.expected`, against each fit's own labels, probabilities and Θ̂."""

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from tests.support import Store, stored_answers, with_gaps
from wlcm_gpu._core.place import Place, to_host

DATA = wg.simulate("poisson", 300, 12, 3, 3, random_state=0)
GAPPED = with_gaps(DATA.responses, 0.3)
OMIT = {"nan_policy": "omit", "random_state": 0}
CELLS = np.array([5, 0, 299, 5]), np.array([11, 0, 3, 11])


@pytest.fixture(scope="module")
def mixture():
    return wg.lca(GAPPED, 3, family="poisson", **OMIT)


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_a_partition_expects_its_class_means(method):
    fit = method(GAPPED, 3, **OMIT)
    np.testing.assert_allclose(fit.expected(GAPPED), fit.theta.T[fit.predict(GAPPED)], rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "normal", "categorical"])
def test_a_mixture_averages_over_the_classes(family):
    fit = wg.lca(GAPPED, 3, family=family, n_init=0, **OMIT)
    np.testing.assert_allclose(fit.expected(GAPPED), fit.predict_proba(GAPPED) @ fit.theta.T)


@pytest.mark.parametrize("fitted", [GAPPED, DATA.responses], ids=["gaps", "complete"])
def test_a_multinomial_keeps_each_rows_total(fitted):
    fit = wg.lca(fitted, 3, family="multinomial", **OMIT)
    where_answered = fit.expected(GAPPED, nan_policy="omit") * ~np.isnan(GAPPED)
    np.testing.assert_allclose(where_answered.sum(axis=1), np.nansum(GAPPED, axis=1), atol=1e-9)


def test_some_cells_are_those_of_the_whole(xp, mixture):
    whole, sent = mixture.expected(GAPPED), xp.put(GAPPED, "float32")
    found = mixture.expected(sent, at=tuple(map(xp.put, CELLS)))
    assert Place.of(found) == xp
    np.testing.assert_allclose(to_host(found), whole[CELLS], rtol=1e-4)
    assert mixture.expected(GAPPED, at=([], [])).shape == (0,)


@pytest.mark.parametrize("store", [stored_answers, Store, lambda v: Store(stored_answers(v))])
def test_from_other_sources(mixture, store):
    found = mixture.expected(store(GAPPED), at=CELLS, absent="missing")
    np.testing.assert_allclose(found, mixture.expected(GAPPED)[CELLS])


def test_items_go_by_name_and_columns_come_in_the_fits_order():
    table = pd.DataFrame(GAPPED).add_prefix("q")
    fit = wg.rmk(table, 3, **OMIT)
    whole, backwards = fit.expected(table), table.iloc[:, ::-1]
    np.testing.assert_array_equal(fit.expected(backwards), whole)
    np.testing.assert_allclose(fit.expected(backwards, at=([4], ["q2"])), whole[4, 2], 1e-6)
    with pytest.raises(wg.InputError, match="no item 'q99'"):
        fit.expected(table, at=([4], ["q99"]))


def test_items_that_are_named_by_numbers():
    table = pd.DataFrame(GAPPED, columns=range(1, 13))
    fit = wg.rmk(table, 3, **OMIT)
    with pytest.warns(wg.DataWarning, match="taken as positions"):
        by_position = fit.expected(table, at=([4], [1]))
    assert fit.expected(table, at=([4], ["2"])) == by_position


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_only_an_item_that_nobody_answered_is_nan(method):
    responses = with_gaps(wg.simulate("poisson", 300, 30, 3, 9, random_state=0).responses, 0.1)
    responses[:, 0], responses[1:, 1], responses[0, 1], responses[7] = np.nan, np.nan, 4, np.nan
    with pytest.warns(wg.DataWarning):
        fit = method(responses, 3, **OMIT)
    found = fit.expected(responses)
    assert np.isnan(found[:, 0]).all()
    assert np.isfinite(found[:, 1:]).all()
    np.testing.assert_allclose(found[7, 2:], np.nanmean(responses[:, 2:], axis=0), atol=0.5)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (([300], [0]), "rows in at run from 300"),
        (([0], [-1]), "items in at run from -1"),
        (([0, 1], [0]), "one row and one item"),
        (([0.5], [0]), "whole numbers"),
        (np.zeros((3, 2), int), "must be a pair"),
    ],
)
def test_cells_that_are_none(mixture, at, message):
    with pytest.raises(wg.WlcmError, match=message):
        mixture.expected(GAPPED, at=at)
