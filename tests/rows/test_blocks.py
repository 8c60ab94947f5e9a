import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

import wlcm_gpu as wg
from benchmarks import surveys
from tests.support import assert_same_fit, stored_answers, with_gaps
from wlcm_gpu._rows import blocks
from wlcm_gpu.nn import LatentClasses


def cut(responses, count=9):
    ends = np.sort(np.random.default_rng(0).choice(len(responses), count - 1, replace=False))
    return np.split(responses, ends)


def loader_of(responses, **options):
    rows = torch.tensor(responses)
    return DataLoader(TensorDataset(rows, torch.zeros(len(rows))), batch_size=37, **options)


SOURCES = {
    "list": cut,
    "function": lambda responses: lambda: iter(cut(responses)),
    "generator": lambda responses: iter(cut(responses)),
    "DataLoader": loader_of,
    "tables": lambda responses: [
        pd.DataFrame(block).add_prefix("q").iloc[:, :: -1 if i % 2 else 1]
        for i, block in enumerate(cut(responses))
    ],
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_blocks_give_the_fit_of_the_whole(clear, method, source, monkeypatch):
    monkeypatch.setattr(blocks, "_JOINED_VALUES", 6_000)
    responses = with_gaps(clear.responses, 0.1)
    options = {"nan_policy": "omit", "sample_weight": np.arange(600) % 3, "random_state": 0}
    rows = wg.blocks(SOURCES[source](responses))
    fit = method(rows, 3, **options)
    assert isinstance(fit.labels, torch.Tensor) == (source == "DataLoader")
    assert_same_fit(fit, method(responses, 3, **options))
    np.testing.assert_array_equal(fit.predict(rows), fit.labels)


def test_ipip_sorted_by_class_in_uneven_blocks(data_dir):
    responses = surveys.ipip(data_dir)[0].to_numpy(float)
    responses = responses[np.argsort(wg.sck(responses, 3, random_state=0).labels)]
    fit = wg.sck(wg.blocks(cut(responses, 37)), 3, random_state=1)
    assert sorted(fit.class_sizes) == [226, 276, 394]


def test_another_order_is_detected_and_the_remedy_works(clear, xp):
    def swapping():
        rows[[3, 4]] = rows[[4, 3]]
        return [xp.put(block.copy()) for block in cut(rows)]

    rows = clear.responses.copy()
    with pytest.raises(wg.InputError, match="another order"):
        wg.sck(wg.blocks(swapping), 3)
    fit = wg.sck(wg.blocks(iter(swapping())), 3, random_state=0)
    assert_same_fit(fit, wg.sck(rows, 3, random_state=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (loader_of, r"wg\.blocks\(loader\)"),
        (lambda r: wg.blocks(loader_of(r, shuffle=True)), "shuffling"),
        (lambda r: wg.blocks([r, r[:, :5]]), "Block 1 has shape"),
        (lambda r: wg.blocks(r), "Batch the rows"),
        (lambda r: wg.blocks([]), "no rows"),
    ],
)
def test_what_cannot_work_is_refused(clear, make, message):
    with pytest.raises(wg.WlcmError, match=message):
        wg.sck(make(clear.responses), 3)


def test_the_module_takes_blocks(clear):
    module = LatentClasses(60, 3).fit(wg.blocks(loader_of(clear.responses)), random_state=0)
    assert (
        wg.metrics.hamming_error(clear.labels, module.predict(torch.tensor(clear.responses))) == 0
    )


def test_a_loader_that_grows_is_refused(clear, xp):
    heights = iter(range(300, 600))
    rows = wg.blocks(lambda: cut(clear.responses[: next(heights)]))
    with pytest.raises(wg.InputError, match="other rows"):
        wg.sck(rows, 3, device=xp.device, library=xp.xp)


def test_a_one_shot_loader_whose_dtype_changes_loses_nothing():
    parts = [np.int8([[1, 2, 3]]), np.float32([[0.5, np.nan, 1]]), np.int32([[2**24 + 1, 0, 1]])]
    found = list(wg.blocks(iter([*parts, parts[0]])))
    assert {block.dtype.name for block in found} == {"float64"}
    np.testing.assert_array_equal(np.concatenate(found), np.concatenate([*parts, parts[0]]))


TABLE_LOADERS = {
    "a list": lambda path: [pd.read_parquet(path)],
    "read_csv": lambda path: pd.read_csv(path.with_suffix(".csv"), chunksize=70),
    "iter_batches": lambda path: pq.ParquetFile(path).iter_batches(70),
    "to_batches": lambda path: pyarrow.dataset.dataset(path).to_batches,
    "a reader": lambda path: pyarrow.dataset.dataset(path).scanner(batch_size=70).to_reader(),
    "polars": lambda path: pl.read_parquet(path).iter_slices(70),
}


@pytest.mark.parametrize("loader", TABLE_LOADERS)
def test_what_pandas_and_arrow_yield_is_matched_by_name(loader, clear, tmp_path):
    def loaded(frame, name):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        frame.to_parquet(tmp_path / f"{name}.parquet", index=False, row_group_size=100)
        return wg.blocks(TABLE_LOADERS[loader](tmp_path / f"{name}.parquet"))

    frame = pd.DataFrame(clear.responses).add_prefix("q")
    fit = wg.sck(loaded(frame, "fitted"), 3, random_state=0)
    assert fit.items == tuple(frame)
    assert_same_fit(fit, wg.sck(clear.responses, 3, random_state=0))
    np.testing.assert_array_equal(fit.predict(loaded(frame.iloc[:, ::-1], "new")), fit.labels)
    with pytest.raises(wg.InputError, match="lack the items q7"):
        fit.predict(loaded(frame.drop(columns="q7"), "short"))


def test_batches_without_rows_or_without_a_type(clear):
    frame = pd.DataFrame(clear.responses.astype(float)).add_prefix("q")
    frame.loc[590:, "q0"] = np.nan
    last = pa.Table.from_pandas(frame[590:]).set_column(0, "q0", pa.nulls(10))
    empty = pa.table({name: pa.nulls(0) for name in frame})
    rows = wg.blocks([empty, pa.Table.from_pandas(frame[:590]), last, pd.DataFrame(columns=["q0"])])
    options = {"nan_policy": "omit", "random_state": 0}
    assert_same_fit(wg.rmk(rows, 3, **options), wg.rmk(frame, 3, **options))


def embedded(values, kind=None):
    lists = [None if np.isnan(row).all() else row.tolist() for row in values]
    return pa.table({"e": pa.array(lists, kind)})


@pytest.mark.parametrize(
    "table",
    [
        embedded,
        lambda values: embedded(values, pa.list_(pa.float32(), 60)).to_batches()[0],
        lambda values: embedded(values).to_pandas(),
        lambda values: embedded(values).to_pandas(types_mapper=pd.ArrowDtype),
        lambda values: pl.from_arrow(embedded(values)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no answers")
def test_a_column_of_lists_stands_for_its_elements(table, clear):
    values, options = clear.responses.astype(float), {"nan_policy": "omit", "random_state": 0}
    values[[3, *range(300, 310)]] = np.nan
    rows = wg.blocks([table(part) for part in np.split(values, [300, 310])])
    fit = wg.rmk(rows, 3, **options)
    assert fit.items == tuple(f"e[{j}]" for j in range(60))
    assert_same_fit(fit, wg.rmk(values, 3, **options))
    np.testing.assert_array_equal(fit.predict(rows), fit.labels)


def test_lists_beside_other_columns_and_of_another_length(clear):
    values = clear.responses.astype(float)
    table = embedded(values[:, 1:]).add_column(0, "first", pa.array(values[:, 0]))
    fit = wg.sck(wg.blocks([table]), 3, random_state=0)
    assert_same_fit(fit, wg.sck(values, 3, random_state=0))
    ragged = table.append_column("tokens", pa.array([[1] * (i % 4) for i in range(600)]))
    np.testing.assert_array_equal(fit.predict(wg.blocks([ragged])), fit.labels)
    longer = embedded(values).add_column(0, "first", pa.array(values[:, 0]))
    for loader in (list, iter):
        with pytest.raises(wg.InputError, match=r"60 element.* 59"):
            fit.predict(wg.blocks(loader([longer])))


def as_torch(part):
    matrix = stored_answers(part).tocoo()
    return torch.sparse_coo_tensor(
        np.array(matrix.coords), matrix.data, matrix.shape, check_invariants=True
    )


SPARSE_SOURCES = {
    "list": lambda parts: [stored_answers(part) for part in parts],
    "generator": lambda parts: (stored_answers(part).tocoo() for part in parts),
    "torch": lambda parts: [(as_torch(part), None) for part in parts],
    "mixed": lambda parts: [stored_answers(p) if i % 2 else p for i, p in enumerate(parts)],
    "mixed generator": lambda parts: iter(SPARSE_SOURCES["mixed"](parts)),
}


@pytest.mark.parametrize("source", SPARSE_SOURCES)
@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_absent_entries_of_sparse_blocks_are_gaps(clear, method, source, monkeypatch):
    monkeypatch.setattr(blocks, "_JOINED_VALUES", 3_000)
    holes = with_gaps(clear.responses, 0.5)
    assert (holes == 0).any()
    rows = wg.blocks(SPARSE_SOURCES[source](cut(holes)))
    fit = method(rows, 3, absent="missing", random_state=0)
    assert_same_fit(fit, method(holes, 3, nan_policy="omit", random_state=0), atol=1e-3)
    np.testing.assert_array_equal(fit.predict(rows), fit.labels)


@pytest.mark.parametrize("loader", [list, iter])
def test_absent_entries_are_otherwise_zeros(clear, loader):
    rows = wg.blocks(loader([scipy.sparse.csr_array(part) for part in cut(clear.responses)]))
    expected = wg.rmk(clear.responses, 3, random_state=0)
    assert_same_fit(wg.rmk(rows, 3, random_state=0), expected)
    assert_same_fit(wg.rmk(rows, 3, nan_policy="omit", absent="zero", random_state=0), expected)
    with pytest.warns(wg.DataWarning, match="absent='missing'"):
        wg.rmk(rows, 3, nan_policy="omit")


@pytest.mark.parametrize("loader", [list, iter])
def test_repeated_entries_are_summed_only_among_zeros(loader):
    block = scipy.sparse.coo_array(([1.0, 2.0, 5.0], ([0, 0, 1], [0, 0, 1])))
    rows = wg.blocks(loader([block]))
    assert next(iter(rows)).tolist() == [[3, 0], [0, 5]]
    with pytest.raises(wg.InputError, match="repeat a subject and an item"):
        wg.rmk(rows, 2, absent="missing")


def test_sparse_blocks_in_another_order_are_detected(clear):
    def turning():
        parts.reverse()
        return parts

    parts = [stored_answers(part) for part in np.split(with_gaps(clear.responses, 0.5), 2)]
    with pytest.raises(wg.InputError, match="another order"):
        wg.rmk(wg.blocks(turning), 3, absent="missing")


@pytest.mark.full
@pytest.mark.parametrize("loader", [list, iter])
@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_sparse_blocks_with_gaps_are_never_made_dense(loader):
    matrix = scipy.sparse.random_array((4000, 20_000), density=0.001, format="csr", random_state=0)
    options = {"absent": "missing", "kernel": "portable", "n_init": 1, "random_state": 0}
    expected = wg.sck(matrix, 2, **options)
    tracemalloc.start()
    labels = expected.predict(wg.blocks(loader([matrix[:2000], matrix[2000:]])), kernel="portable")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(labels, expected.labels)
    assert peak < 2000 * 20_000  # an eighth of one dense block


@pytest.mark.parametrize("loader", [list, iter])
def test_the_fill_value_of_a_sparse_column_is_no_answer(clear, loader):
    holes = with_gaps(clear.responses + 1, 0.3)
    expected = wg.rmk(holes, 3, nan_policy="omit", random_state=0)
    for fill in (np.nan, 0):
        frame = pd.DataFrame(np.nan_to_num(holes, nan=fill)).astype(pd.SparseDtype(float, fill))
        rows = wg.blocks(loader([frame[:300], frame[300:]]))
        assert_same_fit(wg.rmk(rows, 3, absent="missing", random_state=0), expected)
    frame[0] = holes[:, 0]
    with pytest.raises(wg.InputError, match="fill values"):
        wg.rmk(wg.blocks(loader([frame])), 3, absent="missing")


@pytest.mark.parametrize("name", [None, "user"])
def test_the_index_that_pandas_stored_is_no_item(name, clear, tmp_path):
    frame, path = pd.DataFrame(clear.responses).add_prefix("q"), tmp_path / "t.parquet"
    frame.index = pd.Index(np.random.default_rng(0).permutation(len(frame)), name=name)
    frame.to_parquet(path)
    expected = wg.sck(frame, 3, random_state=0)
    loaders = pyarrow.dataset.dataset(path).to_batches, pq.ParquetFile(path).iter_batches(100)
    whole = [] if name else [pq.read_table(path), pl.read_parquet(path), pl.scan_parquet(path)]
    for source in [*map(wg.blocks, loaders), *whole]:
        fit = wg.sck(source, 3, random_state=0)
        assert fit.items == expected.items
        np.testing.assert_array_equal(fit.labels, expected.labels)


@pytest.mark.parametrize("once", [list, iter])
@pytest.mark.parametrize("steps", [(1, -1), (-1, 1)])
def test_numbered_columns_are_matched_by_their_numbers(steps, once, clear):
    frame = pd.DataFrame(clear.responses)
    parts = [frame.iloc[:100, :: steps[0]], frame.iloc[100:, :: steps[1]]]
    found = np.concatenate(list(wg.blocks(once(parts))))
    np.testing.assert_array_equal(found, clear.responses[:, :: steps[0]])

    fit = wg.sck(frame.iloc[:, :: steps[0]], 3, random_state=0)
    np.testing.assert_array_equal(fit.predict(wg.blocks(once(parts))), fit.labels)


@pytest.mark.parametrize("once", [list, iter])
def test_blocks_numbered_out_of_order_meet_a_fit_as_a_table_does(once, clear):
    frame = pd.DataFrame(clear.responses)
    fit = wg.sck(frame, 3, random_state=0)
    with pytest.warns(wg.DataWarning, match="by number"):
        labels = fit.predict(wg.blocks(once([frame.iloc[:, ::-1]])))
    np.testing.assert_array_equal(labels, fit.labels)


def test_a_block_with_other_numbers_is_refused():
    frame = pd.DataFrame(np.eye(3))
    with pytest.raises(wg.InputError, match="lack the items"):
        list(wg.blocks([frame, frame.set_axis([1, 2, 3], axis=1)]))


@pytest.mark.parametrize("by", ["a", ["a", "b"]])
def test_groups_are_refused_with_the_remedy(by):
    groups = pd.DataFrame(np.eye(3), columns=list("abc")).groupby(by)
    with pytest.raises(wg.InputTypeError, match=r"a key and rows.*for _, rows in groups"):
        wg.sck(wg.blocks(groups), 2)


def test_dictionary_columns_stand_for_their_values():
    table = pa.table({"a": pa.array([7, None, 3, 7]).dictionary_encode(), "b": [1, 2, 3, 4]})
    found = np.concatenate(list(wg.blocks(table.to_batches(2))))
    np.testing.assert_array_equal(found, [[7, 1], [np.nan, 2], [3, 3], [7, 4]])
    with pytest.raises(wg.InputTypeError, match="do not hold numbers"):
        list(wg.blocks([pa.table({"a": pa.array(["1", "2"]).dictionary_encode()})]))
