"""A row for each answer as a sparse matrix, and what an absent entry means."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests import tables
from tests.support import FORMS, stored_answers


def answers(n=60, j=40, share=0.3):
    """In no order, from 0 to 4."""
    rng = np.random.default_rng(0)
    cells = rng.choice(n * j, int(share * n * j), replace=False)
    columns = {"user": [f"u{i}" for i in cells // j], "item": [f"m{i}" for i in cells % j]}
    return pd.DataFrame(columns | {"rating": rng.integers(5, size=len(cells))})


def pivoted(frame, table):
    wide = frame.pivot(index="user", columns="item", values="rating")
    return wide.loc[table.ids, table.items].to_numpy(float)


def with_nan(matrix):
    entries, dense = matrix.tocoo(), np.full(matrix.shape, np.nan)
    dense[entries.row, entries.col] = entries.data
    return dense


@pytest.mark.parametrize("source", ["csv", "csv in pieces", "folder", "folder in pieces"])
def test_the_sparse_table_has_each_answer_and_no_more(source, tmp_path, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    frame, path = answers(), tmp_path / "ratings"
    frame.loc[710, "rating"] = None
    frame.to_csv(path, index=False) if "csv" in source else tables.write_folder(frame, path)
    size = {"max_bytes": 100} if "pieces" in source else {}
    table = wg.read_responses(path, layout="long", absent="missing", **size)
    assert (table.values.nnz, table.absent, table.id_name) == (len(frame) - 1, "missing", "user")
    np.testing.assert_array_equal(with_nan(table.values), pivoted(frame, table))
    row, item = table.ids.tolist().index(frame.user[705]), table.items.index(frame.item[705])
    assert table.where(row, item).startswith("line 707," if "csv" in source else "row 6 of part-11")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": 4},
        {"items": "m3,m1*"},
        {"exclude": "m7"},
        {"scale": {"0": 9, "1": 8, "2": 7, "3": 6, "4": 5}},
    ],
    ids=str,
)
@pytest.mark.parametrize("in_words", [False, True])
def test_it_is_the_dense_table_which_stays_the_default(in_words, options, read):
    frame = answers().assign(age=lambda frame: 20 + frame.user.str[1:].astype(int) % 9)
    if in_words:
        frame["rating"] = tables.WORDS[frame["rating"]]
        options = options | ({"scale": tables.WORDS[::-1].tolist()} if "scale" in options else {})
    text = frame.to_csv(index=False)
    dense = read(text, layout="long", **options)
    sparse = read(text, layout="long", absent="missing", **options)
    assert isinstance(dense.values, np.ndarray)
    np.testing.assert_array_equal(with_nan(sparse.values), dense.values)
    assert (sparse.items, sparse.ids.tolist()) == (dense.items, dense.ids.tolist())
    assert sparse.other["age"].tolist() == dense.other["age"].tolist()


def test_absent_entries_as_zeros(read):
    frame = answers()
    table = read(frame.to_csv(index=False), layout="long", absent="zero")
    np.testing.assert_array_equal(table.values.toarray(), np.nan_to_num(pivoted(frame, table)))
    frame.loc[9, "rating"] = None
    with pytest.raises(wg.InputError, match=r"no answer at line 11.*absent='missing'"):
        read(frame.to_csv(index=False), layout="long", absent="zero")


@pytest.mark.parametrize("size", [{}, {"max_bytes": 5000}])
def test_an_answer_given_twice_is_named(size, read, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    text = pd.concat([answers(), answers()[4:5]]).to_csv(index=False)
    with pytest.raises(wg.InputError, match=r"twice: at line 6.* and line 722"):
        read(text, layout="long", absent="missing", **size)


def test_a_dense_table_past_the_limit_is_still_refused(read):
    """A program that expects NaN for the gaps must not be handed a sparse matrix."""
    with pytest.raises(wg.InputError, match="absent='missing'"):
        read(answers(300, 300, 0.005).to_csv(index=False), layout="long", max_bytes=50_000)


def test_memory_follows_the_answers(read):
    text = answers(20_000, 10_000, 2e-4).to_csv(index=False)
    tracemalloc.start()
    table = read(text, layout="long", absent="missing")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert table.values.nnz == 40_000
    assert peak < np.prod(table.values.shape) / 4


def test_a_sparse_file_keeps_its_stored_zeros(tmp_path):
    dense, path = np.array([[0, np.nan, 2], [np.nan, 9, 0]]), tmp_path / "r.npz"
    scipy.sparse.save_npz(path, stored_answers(dense))
    assert wg.read_responses(path).absent == "zero"
    table = wg.read_responses(path, "V1,V3", absent="missing")
    np.testing.assert_array_equal(with_nan(table.values), dense[:, [0, 2]])
    table = wg.read_responses(path, missing=9, absent="missing")
    np.testing.assert_array_equal(with_nan(table.values), np.where(dense == 9, np.nan, dense))
    with pytest.raises(wg.InputError, match="absent='missing'"):
        wg.read_responses(path, missing=9)


@pytest.mark.parametrize("dtype", [float, int])
def test_repeated_entries_of_a_sparse_file_are_not_summed_to_an_answer(dtype, tmp_path):
    entries = np.array([1, 2, 5], dtype), ([0, 0, 1], [0, 0, 1])
    for matrix in (
        scipy.sparse.coo_array(entries),
        scipy.sparse.csr_array((entries[0], [0, 0, 1], [0, 2, 3])),
    ):
        scipy.sparse.save_npz(tmp_path / "r.npz", matrix)
        with pytest.raises(wg.InputError, match="repeat"):
            wg.read_responses(tmp_path / "r.npz", absent="missing")


def test_padded_entries_of_a_sparse_file_are_no_answers(tmp_path):
    scipy.sparse.save_npz(tmp_path / "r.npz", scipy.sparse.bsr_array(np.eye(4), blocksize=(2, 2)))
    with pytest.raises(wg.InputError, match="pads its entries"):
        wg.read_responses(tmp_path / "r.npz", absent="missing")


def test_absent_is_refused_for_a_full_table(tmp_path):
    np.save(tmp_path / "r.npy", np.eye(3))
    for path in (tmp_path / "r.npy", FORMS / "clean.csv"):
        with pytest.raises(wg.InputError, match="pass missing=0"):
            wg.read_responses(path, absent="missing")


@pytest.mark.parametrize("size", [{}, {"max_bytes": 100}], ids=["held", "in pieces"])
@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
@pytest.mark.parametrize("key", [None, "id", "rating_id"])
@pytest.mark.parametrize("names", ["userId movieId rating", "rater movie rating", "who what stars"])
def test_a_key_of_the_rows_is_not_the_subject(names, key, write, size, tmp_path, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    frame = answers().sample(frac=0.9, random_state=0)
    write(frame.set_axis(names.split(), axis=1).rename_axis(key), tmp_path / "t")
    table = wg.read_responses(tmp_path / "t", layout="long", absent="missing", **size)
    assert (table.id_name, len(table.ids)) == (names.split()[0], 60)
    np.testing.assert_array_equal(with_nan(table.values), pivoted(frame, table))


def test_an_index_that_repeats_is_the_subject_only_if_nothing_else_is(read):
    frame = answers()
    assert read(frame.set_axis(frame.index % 400).to_csv(), layout="long").id_name == "user"
    table = read(frame.set_index("user").rename_axis(None).to_csv(), layout="long")
    np.testing.assert_array_equal(table.values, pivoted(frame, table))


def test_subjects_may_all_differ_in_a_first_piece_of_one_item(read, monkeypatch):
    tables.in_small_pieces(monkeypatch)
    frame = answers(400, 3, 1).sort_values("item").assign(school_id=1)
    table = read(frame.to_csv(), layout="long", absent="missing", max_bytes=100)
    assert (table.id_name, table.values.shape) == ("user", (400, 3))


def test_one_answer_for_every_subject_is_said(read):
    text = answers().drop(columns="user").rename_axis("id").to_csv()
    with pytest.warns(wg.DataWarning, match="one answer, since 'id' differs.*long_columns="):
        read(text, layout="long", absent="missing")


def test_an_item_that_is_named_as_no_value(read):
    with pytest.raises(wg.InputError, match=r"line 3, column 'item'.*such as NA.*give it another"):
        read("user,item,rating\na,PA,1\na,NA,2\nb,PA,3\nb,NA,4\n", layout="long")
