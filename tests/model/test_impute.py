"""`fit.impute`, against the answers that were given and each fit's own probabilities."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import scipy.stats
import torch

import wlcm_gpu as wg
from tests.rows.test_sources import mapped
from tests.support import Store, stored_answers, with_gaps
from wlcm_gpu._core.place import Place, to_host
from wlcm_gpu._rows import heights

COUNTS = wg.simulate("poisson", 300, 12, 3, 3, random_state=0).responses.astype(float)
GAPPED = with_gaps(COUNTS, 0.3)
GAPPED[7] = np.nan
NAMES = [f"q{j}" for j in range(12)]
QUICK = {"n_init": 0, "random_state": 0}


@pytest.fixture(scope="module")
def mixture():
    return wg.lca(pd.DataFrame(COUNTS, columns=NAMES), 3, family="poisson", **QUICK)


@pytest.fixture(scope="module")
def fits(mixture):
    others = {name: wg.lca(COUNTS, 3, family=name, **QUICK) for name in ("ratings", "multinomial")}
    others["categorical"] = wg.lca(COUNTS, 3, family="categorical", **QUICK)
    return others | {"poisson": mixture, "sck": wg.sck(COUNTS, 3, random_state=0)}


def by_bayes(fit, gapped):
    """A Poisson mixture's means in the gaps."""
    logs = np.nansum(scipy.stats.poisson.logpmf(gapped[..., None], fit.theta), axis=1)
    joint = np.exp(logs) * fit.class_shares
    return np.where(np.isnan(gapped), joint @ fit.theta.T / joint.sum(1, keepdims=True), gapped)


def assert_filled(found, given, expected, rtol=1e-6):
    answered = ~np.isnan(given)
    np.testing.assert_array_equal(found[answered], given[answered])
    np.testing.assert_allclose(found[~answered], expected[~answered], rtol=rtol, atol=1e-9)


def test_gaps_get_the_mean_given_the_row_though_the_fit_had_none(mixture):
    given = GAPPED.copy()
    assert_filled(mixture.impute(given), GAPPED, by_bayes(mixture, GAPPED))
    np.testing.assert_array_equal(given, GAPPED)
    with pytest.raises(wg.InputError, match="hold NaN"):
        mixture.impute(GAPPED, nan_policy="raise")


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_a_partition_fills_in_its_class_means(method):
    fit, some = method(COUNTS, 3, random_state=0), GAPPED[8:]
    assert_filled(fit.impute(some), some, fit.theta.T[fit.predict(some, nan_policy="omit")])


def test_a_multinomial_without_gaps_scales_to_the_total_of_a_row_with_some(fits):
    fit, answered = fits["multinomial"], ~np.isnan(GAPPED[8:])
    scales = np.nansum(GAPPED[8:], axis=1)[:, None] / (answered @ fit.theta)
    expected = (fit.predict_proba(GAPPED[8:], nan_policy="omit") * scales) @ fit.theta.T
    assert_filled(fit.impute(GAPPED[8:]), GAPPED[8:], expected)
    np.testing.assert_allclose(fit.impute(GAPPED)[7], fit.theta @ fit.class_shares)


def masked(values):
    return np.ma.array(np.nan_to_num(values).astype(np.int16), mask=np.isnan(values))


def torch_csr(values):
    csr = stored_answers(values)
    return torch.sparse_csr_tensor(csr.indptr, csr.indices, csr.data, csr.shape)


SOURCES = {
    "list": lambda r, _: r.tolist(),
    "fortran": lambda r, _: np.asfortranarray(r),
    "masked": lambda r, _: masked(r),
    "memmap": mapped,
    "store": lambda r, _: Store(r),
    "csr": lambda r, _: stored_answers(r),
    "sparse store": lambda r, _: Store(stored_answers(r)),
    "torch csr": lambda r, _: torch_csr(r),
    "blocks": lambda r, _: wg.blocks([r[:1], r[1:170], r[170:]]),
    "spooled blocks": lambda r, _: wg.blocks(iter(np.split(r, 3))),
    "torch blocks": lambda r, _: wg.blocks(list(torch.tensor(r).split(64))),
    "sparse blocks": lambda r, _: wg.blocks([stored_answers(part) for part in np.split(r, 3)]),
    "table blocks": lambda r, _: wg.blocks([pd.DataFrame(p, None, NAMES) for p in np.split(r, 3)]),
    "dask": lambda r, _: da.from_array(r, ((1, 200, 0, 99), (5, 7))),
    "dask masked": lambda r, _: da.from_array(masked(r), 100, asarray=False),
    "dask csr": lambda r, _: da.from_array(r, (100, -1)).map_blocks(
        stored_answers, meta=scipy.sparse.csr_array((0, 0))
    ),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_is_filled_as_an_array_is(source, fits, tmp_path, monkeypatch):
    rows = SOURCES[source](GAPPED, tmp_path)
    options = {"absent": "missing"} if "csr" in source or "sparse" in source else {}
    kind = torch.Tensor if "torch" in source else da.Array if "dask" in source else np.ndarray
    for name, fit in fits.items():
        likeliest = name == "categorical"
        expected = fit.expected(GAPPED, nan_policy="omit")
        filled = fit.impute(GAPPED, likeliest=True) if likeliest else expected
        with monkeypatch.context() as patch:
            patch.setattr(heights, "_MOST_ROWS", 70)
            found = fit.impute(rows, likeliest=likeliest, **options)
            everywhere = fit.expected(rows, nan_policy="omit", **options)
        assert type(found) is type(everywhere) is kind
        assert_filled(to_host(found), GAPPED, filled)
        np.testing.assert_allclose(to_host(everywhere), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["sck", "poisson", "ratings", "multinomial", "categorical"])
def test_every_library_gets_its_own_arrays(xp, fits, name):
    fit, sent, likeliest = fits[name], xp.put(GAPPED, "float32"), name == "categorical"
    found, everywhere = fit.impute(sent, likeliest=likeliest), fit.expected(sent, nan_policy="omit")
    assert Place.of(found) == Place.of(everywhere) == xp
    assert found.dtype == everywhere.dtype == sent.dtype
    assert_filled(to_host(found), GAPPED, fit.impute(GAPPED, likeliest=likeliest), rtol=1e-3)
    expected = fit.expected(GAPPED, nan_policy="omit")
    np.testing.assert_allclose(to_host(everywhere), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("factor", "move"), [(1e-12, 0), (0.1, 1e3), (1e20, 0)])
def test_answers_keep_every_digit_in_any_units(factor, move, dtype):
    values = (COUNTS + np.random.default_rng(0).normal(size=COUNTS.shape)) * factor + move
    fit, given = wg.lca(values, 3, family="normal", **QUICK), with_gaps(values, 0.3).astype(dtype)
    found = fit.impute(given)
    assert found.dtype == dtype
    expected = fit.predict_proba(given.astype(float), nan_policy="omit") @ fit.theta.T
    assert_filled(found / factor, given / factor, expected / factor, rtol=1e-5)
    np.testing.assert_array_equal(found[~np.isnan(given)], given[~np.isnan(given)])


def test_complete_rows_come_back_as_a_copy(mixture):
    for given in (COUNTS, COUNTS.astype(np.uint8), scipy.sparse.csr_array(COUNTS)):
        found = mixture.impute(given, absent="zero")
        np.testing.assert_array_equal(found, COUNTS)
        assert not np.shares_memory(found, COUNTS)
    with pytest.warns(wg.DataWarning, match="absent='missing'"):
        mixture.impute(stored_answers(GAPPED))


def test_a_level_that_the_fit_never_saw_stays_and_says_nothing(fits):
    given, without = GAPPED.copy(), GAPPED.copy()
    given[:5, 0], without[:5, 0] = 77, np.nan
    with pytest.warns(wg.DataWarning, match="never saw"):
        found = fits["categorical"].impute(given, likeliest=True)
    assert_filled(found, given, fits["categorical"].impute(without, likeliest=True))


def likeliest_levels(fit, gapped, levels, chances):
    """For chances (J, L, K)."""
    posterior = fit.predict_proba(gapped, nan_policy="omit")
    return np.array(levels)[np.einsum("nk,jlk->njl", posterior, chances).argmax(axis=2)]


@pytest.mark.parametrize("family", ["categorical", "bernoulli", "signed"])
def test_the_likeliest_level_is_that_of_the_mixture(family):
    codes = {"categorical": [-3, 0, 10, 4], "bernoulli": [0, 0, 1, 1], "signed": [-1, -1, 1, 1]}
    values = np.array(codes[family])[np.minimum(COUNTS, 3).astype(int)]
    fit, given = wg.lca(values, 3, family=family, **QUICK), with_gaps(values, 0.6)
    expected = likeliest_levels(fit, given, fit.categories, fit.category_probabilities)
    assert_filled(fit.impute(given, likeliest=True), given, expected, rtol=0)


def test_mixed_items_get_their_own_kind_of_fill():
    values = np.hstack([COUNTS[:, :3], np.minimum(COUNTS[:, 3:9], 5), COUNTS[:, 9:] > 1])
    order = np.random.default_rng(0).permutation(12)
    kinds = np.repeat(["poisson", "binomial", "categorical", "bernoulli"], 3)[order]
    fit = wg.lca(values[:, order], 3, family=kinds.tolist(), trials=5, **QUICK)
    given, counts = with_gaps(values[:, order], 0.6), np.arange(6)
    chances = scipy.stats.binom.pmf(counts[:, None], 5, fit.theta[:, None] / 5)
    expected = np.select(
        [kinds == "poisson", kinds == "binomial"],
        [fit.expected(given, nan_policy="omit"), likeliest_levels(fit, given, counts, chances)],
        likeliest_levels(fit, given, fit.categories, fit.category_probabilities),
    )
    assert_filled(fit.impute(given, likeliest=True), given, expected)


def test_the_likeliest_of_many_trials():
    rng, counts = np.random.default_rng(0), np.arange(201)
    values = rng.binomial(200, rng.uniform(0.4, 0.6, (3, 4))[np.arange(300) % 3])
    fit = wg.lca(values, 3, family="binomial", trials=200, **QUICK)
    given = with_gaps(values, 0.6)
    chances = scipy.stats.binom.pmf(counts[:, None], 200, fit.theta[:, None] / 200)
    expected = likeliest_levels(fit, given, counts, chances)
    assert_filled(fit.impute(given, likeliest=True), given, expected, rtol=0)
    with pytest.raises(wg.InputError, match="too many to try"):
        wg.lca(values * 500, 3, family="binomial", **QUICK).impute(given * 500, likeliest=True)


@pytest.mark.parametrize("likeliest", [False, True])
def test_items_that_a_class_or_everybody_left_out(likeliest):
    values = np.repeat([[1.0] * 30, [2.0] * 30], [60, 40], axis=0)
    values[:, 0], values[:60, 1], values[60:, 1] = np.nan, np.nan, np.repeat([5, 1], [30, 10])
    with pytest.warns(wg.DataWarning):
        fit = wg.lca(values, 2, family="categorical", nan_policy="omit", **QUICK)
    found = fit.impute(values, likeliest=likeliest)
    assert np.isnan(found[:, 0]).all()
    np.testing.assert_allclose(found[:60, 1], 5 if likeliest else 4)


def survey():
    """With its items backwards and of many dtypes, beside other columns."""
    table = pd.DataFrame(GAPPED, pd.Index(np.arange(300)[::-1] // 2, name="who"), NAMES)
    table["q4"] = COUNTS[:, 4].astype(np.int8)
    table = table.astype({"q0": "Int64", "q1": "float32", "q2": "Float32", "q3": "double[pyarrow]"})
    return table.iloc[:, ::-1].assign(town="Ely", age=np.nan)


def test_a_pandas_table_keeps_its_index_its_columns_and_their_types(mixture):
    table = survey().astype({"q5": "category", "q6": object})
    before, given = table.copy(), table[NAMES].astype(float).to_numpy()
    found = mixture.impute(table)
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(found[["town", "age", "q4"]], table[["town", "age", "q4"]])
    assert list(found) == list(table)
    assert dict(found.dtypes) == dict(table.dtypes) | dict.fromkeys(["q0", "q5", "q6"], float)
    assert_filled(found[NAMES].to_numpy(float), given, by_bayes(mixture, given))


@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow", "batch"])
def test_so_does_a_table_of_another_library(mixture, kind):
    table = survey()
    given, arrow = table[NAMES].astype(float).to_numpy(), pa.Table.from_pandas(table)
    if kind in ("arrow", "batch"):
        sent = arrow if kind == "arrow" else arrow.to_batches()[0]
        found = mixture.impute(sent)
        assert type(found) is type(sent)
        found = found.to_pandas()
    else:
        sent = pl.from_arrow(arrow)
        found = mixture.impute(sent.lazy() if kind == "lazy" else sent).to_pandas().set_index("who")
    assert list(found) == list(table)
    assert found.index.equals(table.index)
    assert [str(found[name].dtype) for name in ("q0", "q1", "q4")] == ["float64", "float32", "int8"]
    assert found["age"].isna().all()
    assert_filled(found[NAMES].to_numpy(float), given, by_bayes(mixture, given))


def test_tables_that_go_by_position_or_by_number(fits):
    fit, expected = fits["sck"], pd.DataFrame(fits["sck"].impute(GAPPED))
    found = fit.impute(pd.DataFrame(GAPPED, columns=["same"] * 12))
    pd.testing.assert_frame_equal(found, expected.set_axis(["same"] * 12, axis=1))
    with pytest.warns(wg.DataWarning, match="by number"):
        found = fit.impute(pd.DataFrame(GAPPED).iloc[:, ::-1])
    pd.testing.assert_frame_equal(found, expected.iloc[:, ::-1])


def test_what_a_sparse_table_lacks_is_filled(mixture):
    table = pd.DataFrame.sparse.from_spmatrix(stored_answers(GAPPED), columns=NAMES).iloc[:, ::-1]
    found = mixture.impute(table, absent="missing")
    assert set(found.dtypes) == {np.dtype(float)}
    assert_filled(found[NAMES].to_numpy(), GAPPED, by_bayes(mixture, GAPPED))


def test_what_cannot_be_filled(fits):
    backwards = wg.blocks([pd.DataFrame(GAPPED, columns=NAMES).iloc[:, ::-1]])
    for name, rows, options, message in [
        ("poisson", backwards, {}, "Call impute on each table"),
        ("poisson", GAPPED[None], {}, "not a batch"),
        ("poisson", GAPPED, {"likeliest": "yes"}, "True or False"),
        ("sck", GAPPED, {"likeliest": True}, "Use lca or refine"),
        ("sck", np.where(COUNTS == 5, np.inf, GAPPED), {}, "hold inf"),
        ("sck", np.full((1, 12), 2**53 + 1), {}, "last digits"),
    ]:
        with pytest.raises(wg.WlcmError, match=message):
            fits[name].impute(rows, **options)
