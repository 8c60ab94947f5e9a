"""Folders of Parquet, list columns, and tables that stay on disk."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import wlcm_gpu as wg
from tests import tables
from tests.support import assert_same_fit
from wlcm_gpu._io import parquet_file, repeats

ON_DISK = {"max_bytes": 100}
HELD_OR_NOT = pytest.mark.parametrize("size", [{}, ON_DISK], ids=["held", "on disk"])


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    tables.in_small_pieces(monkeypatch)


def outcome(path, **options):
    """All that a reading gives or says, with each row counted from the start of the folder."""

    def counted(message):
        starts = {"1": 0, "9": 250, "10": 251, "11": 700}
        place = r"([Rr]ow) (\d+) of part-(\d+).parquet"
        return re.sub(place, lambda m: f"{m[1]} {int(m[2]) + starts[m[3]]}", str(message))

    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table = wg.read_responses(path, **options)
        except wg.InputError as error:
            return {"error": counted(error)}
    return {
        "values": table.values[:],
        "dtype": table.values.dtype,
        "ids": table.ids.tolist(),
        "other": table.other.astype(object).where(table.other.notna(), None).to_dict("list"),
        "warnings": sorted(counted(one.message) for one in said),
        "last cell": counted(table.where(len(table.ids) - 1, 1)),
        **{name: getattr(table, name) for name in ("items", "left_out", "scales", "id_name")},
    }


@pytest.mark.one_in(3)
@HELD_OR_NOT
@pytest.mark.parametrize("oddity", tables.ODDITIES)
def test_a_folder_is_read_as_the_whole_table(oddity, size, tmp_path):
    frame = tables.with_oddity(oddity)
    frame.to_parquet(tmp_path / "whole.parquet", index=False)
    found = outcome(tables.write_folder(frame, tmp_path / "parts"), **size)
    np.testing.assert_equal(found, outcome(tmp_path / "whole.parquet"))


@pytest.mark.parametrize(
    "options",
    [
        {"missing": -99},
        {"items": "q5,q1:q3"},
        {"exclude": "q1", "items": "q0:q3", "include": "q7", "missing": -99},
        {"id_column": "age"},
        {"scale": {"q0": {"1": 5, "2": 4, "3": 3, "4": 2, "5": 1}}},
    ],
    ids=str,
)
def test_options_mean_the_same_on_disk(options, tmp_path):
    folder = tables.write_folder(tables.with_oddity("a missing code"), tmp_path / "parts")
    held = outcome(folder, **options)
    assert "values" in held
    np.testing.assert_equal(outcome(folder, **options, **ON_DISK), held)


@HELD_OR_NOT
def test_the_values_of_a_folder_and_of_a_pattern(size, tmp_path):
    frame = tables.survey()
    folder, answers = tables.write_folder(frame, tmp_path / "parts"), frame.filter(like="q")
    table = wg.read_responses(folder, **size)
    assert isinstance(table.values, np.ndarray) != bool(size)
    assert (table.items, table.ids.tolist()) == (list(answers), frame["id"].tolist())
    np.testing.assert_array_equal(table.values[:], answers)
    late = wg.read_responses(folder / "part-1?.parquet", items=list(answers), **size)
    np.testing.assert_array_equal(late.values[:], answers[251:])


def test_slices_in_any_order_and_a_fit_on_disk(tmp_path):
    folder = tables.write_folder(tables.with_oddity("an empty row"), tmp_path / "parts")
    held, stored = (wg.read_responses(folder, **size).values for size in ({}, ON_DISK))
    ends = np.random.default_rng(0).integers(-20, tables.N + 20, (40, 2)).tolist()
    for start, stop in [*ends, (0, 1), (5, 5), (tables.LATE - 1, tables.LATE + 1)]:
        np.testing.assert_array_equal(stored[start:stop], held[start:stop])
    assert_same_fit(wg.sck(stored, 3, random_state=0), wg.sck(held, 3, random_state=0))
    with pytest.raises(wg.InputTypeError, match="ranges of rows"):
        stored[:, 0]


def test_a_file_that_changes_under_a_table_on_disk_is_an_error(tmp_path):
    tables.survey().to_parquet(path := tmp_path / "t.parquet")
    table = wg.read_responses(path, **ON_DISK)
    tables.survey().assign(q0=1).to_parquet(path)
    with pytest.raises(wg.InputError, match="has changed"):
        table.values[:]


def test_wide_row_groups_are_read_in_bands(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_file, "_READERS_BYTES", 3000)
    (frame := tables.survey()).to_parquet(tmp_path / "t.parquet")
    table = wg.read_responses(tmp_path / "t.parquet", **ON_DISK)
    np.testing.assert_array_equal(table.values[:], frame.filter(like="q"))


def test_repeats_are_found_across_runs(monkeypatch):
    monkeypatch.setattr(repeats, "_RUN", 100)
    column, found = pd.Series(np.random.default_rng(0).integers(9000, size=1000)), repeats.Repeats()
    for start in range(0, 1000, 70):
        found.add(column[start : start + 70])
    assert found.found() == (column.duplicated().sum(), column.duplicated().argmax())


@HELD_OR_NOT
def test_partitions_and_the_index_are_no_items(size, tmp_path):
    frame = tables.survey().assign(day=np.arange(tables.N) // 75).set_index("id")
    frame.to_parquet(tmp_path / "parts", partition_cols=["day"])
    table = wg.read_responses(tmp_path / "parts", **size)
    assert table.items == list(frame.filter(like="q"))
    assert table.ids.tolist() == frame.index.tolist()
    assert table.other["day"].tolist() == frame["day"].tolist()
    frame.reset_index().sample(frac=1, random_state=0)[table.items].to_parquet(tmp_path / "s.pq")
    assert wg.read_responses(tmp_path / "s.pq", **size).items == table.items


@HELD_OR_NOT
@pytest.mark.parametrize(
    ("last", "message"),
    [
        (lambda f: f.drop(columns="q1"), r"part-12.parquet lacks the column\(s\) q1"),
        (lambda f: f.assign(q9=1), r"lacks the column\(s\) q9, which part-12.parquet has"),
        (lambda f: f.assign(q1="often"), "'q1' holds int8 in part-1.parquet, but .*string in"),
        (lambda f: b"PAR1\x15 cut short", "part-12.parquet looks like Parquet, but cannot be read"),
        (lambda f: b"", "part-12.parquet looks like Parquet, but cannot be read"),
    ],
)
def test_a_file_that_does_not_belong_is_named(last, message, size, tmp_path):
    path = tables.write_folder(tables.survey(), tmp_path / "parts") / "part-12.parquet"
    content = last(tables.survey()[:5])
    path.write_bytes(content if isinstance(content, bytes) else content.to_parquet())
    with pytest.raises(wg.InputError, match=message):
        wg.read_responses(path.parent, **size)


def test_what_is_no_folder_of_plain_parquet(tmp_path):
    with pytest.raises(wg.InputError, match="neither Parquet files"):
        wg.read_responses(tmp_path)
    with pytest.raises(wg.InputError, match="no Parquet file matches"):
        wg.read_responses(tmp_path / "*.parquet")
    folder = tables.write_folder(tables.survey(), tmp_path / "parts")
    (folder / "more.csv").write_text("id,q0\n")
    with pytest.warns(wg.DataWarning, match="passed over more.csv"):
        wg.read_responses(folder)
    (folder / "_delta_log").mkdir()
    with pytest.raises(wg.InputError, match="Delta Lake"):
        wg.read_responses(folder)


VECTORS = np.random.default_rng(0).normal(size=(300, 16)).astype(np.float32)


def with_lists(path, kind=None, **lists):
    columns = {"id": np.arange(300), "n_words": np.arange(300) % 7}
    columns |= {name: pa.array(cells, kind) for name, cells in lists.items()}
    pq.write_table(pa.table(columns), path / "e.parquet", row_group_size=100)
    return path / "e.parquet"


@HELD_OR_NOT
@pytest.mark.parametrize("items", [None, "embedding"])
@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 16), pa.list_(pa.float64()), pa.large_list(pa.float32())]
)
def test_a_list_column_is_the_items(kind, items, size, tmp_path):
    path = with_lists(tmp_path, kind, embedding=VECTORS.tolist())
    table = wg.read_responses(path, items, **size)
    np.testing.assert_array_equal(table.values[:], VECTORS)
    assert table.items == [f"embedding[{j}]" for j in range(16)]
    assert (table.id_name, list(table.other)) == ("id", ["n_words"])


@HELD_OR_NOT
def test_nulls_in_lists_are_gaps_and_another_length_is_an_error(size, tmp_path):
    cells, expected = VECTORS.tolist(), VECTORS.copy()
    cells[0], cells[280], cells[290][3] = None, [], None
    expected[[0, 280]] = expected[290, 3] = np.nan
    table = wg.read_responses(with_lists(tmp_path, embedding=cells), **size)
    np.testing.assert_array_equal(table.values[:], expected)
    cells[295].pop()
    with pytest.raises(wg.InputError, match="row 296, column 'embedding' has 15 element"):
        wg.read_responses(with_lists(tmp_path, embedding=cells), **size)


@HELD_OR_NOT
def test_of_two_list_columns_one_must_be_named(size, tmp_path):
    path = with_lists(tmp_path, text=VECTORS.tolist(), image=VECTORS[:, :5].tolist())
    with pytest.raises(wg.InputError, match="text, image each hold lists"):
        wg.read_responses(path, **size)
    for options in ({"items": "image"}, {"exclude": "text"}):
        np.testing.assert_array_equal(
            wg.read_responses(path, **options, **size).values[:], VECTORS[:, :5]
        )
    both = wg.read_responses(path, "image,n_words,text[3]", **size)
    expected = np.column_stack([VECTORS[:, :5], np.arange(300) % 7, VECTORS[:, 3]])
    np.testing.assert_array_equal(both.values[:], expected)


def test_a_table_on_disk_can_be_pickled(tmp_path):
    table = wg.read_responses(tables.write_folder(tables.survey(), tmp_path / "parts"), **ON_DISK)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(table)).values[:], table.values[:])


ODD_CELLS = {
    "hashes": lambda i: b"\xff" + i.to_bytes(2, "big"),
    "one thumbnail": lambda i: b"\xff\xd8" if i % 5 else None,
    "ragged numbers": lambda i: list(range(i % 4)),
    "ragged words": lambda i: ["a", "b"][: i % 3],
    "ragged bytes": lambda i: [b"\xff"] * (i % 3),
    "records": lambda i: {"a": [i, i], "b": b"\xff"},
}


@pytest.mark.filterwarnings("ignore:Left out")
@HELD_OR_NOT
@pytest.mark.parametrize("items", [None, "q0"])
@pytest.mark.parametrize(("at", "name"), [(0, "z"), (2, "status"), (3, "z")])
@pytest.mark.parametrize("kind", ODD_CELLS)
def test_bytes_and_nested_cells_are_left_out(kind, at, name, items, size, tmp_path):
    frame = tables.survey().loc[:199, ["id", "q0"]].assign(note="Average")
    frame.insert(at, name, list(map(ODD_CELLS[kind], frame.index)))
    frame.to_parquet(tmp_path / "t.parquet")
    table = wg.read_responses(tmp_path / "t.parquet", items, exclude="note", **size)
    assert (table.items, table.ids.tolist()) == (["q0"], frame["id"].tolist())
    np.testing.assert_array_equal(table.values[:], frame[["q0"]])


@pytest.mark.parametrize("kind", ODD_CELLS)
def test_bytes_and_nested_cells_beside_a_long_table(kind, tmp_path):
    frame = pd.DataFrame({"user": list("aabbcc"), "item": list("xyxyxy"), "rating": range(6)})
    frame.assign(z=list(map(ODD_CELLS[kind], range(6)))).to_parquet(tmp_path / "t.parquet")
    table = wg.read_responses(tmp_path / "t.parquet", layout="long")
    assert table.values.tolist() == [[0, 1], [2, 3], [4, 5]]


@HELD_OR_NOT
def test_identifiers_in_bytes_are_their_text_or_hexadecimal(size, tmp_path):
    frame = tables.survey().assign(id=[b"ann", *map(ODD_CELLS["hashes"], range(1, tables.N))])
    frame.to_parquet(tmp_path / "t.parquet")
    table = wg.read_responses(tmp_path / "t.parquet", **size)
    assert table.ids[:3].tolist() == ["ann", "ff0001", "ff0002"]


@pytest.mark.parametrize("ending", [".bak", ".tmp", ".crc", "~", ".1"])
def test_a_copy_beside_a_part_is_passed_over(ending, tmp_path):
    frame = tables.survey()
    frame[:300].to_parquet(tmp_path / "part-0.parquet")
    frame[:300].to_parquet(tmp_path / f"part-0.parquet{ending}")
    frame[300:].to_parquet(tmp_path / "part-1.parquet.gzip", compression="gzip")
    for path in (tmp_path, tmp_path / "part-*"):
        with pytest.warns(wg.DataWarning, match=f"Passed over part-0.parquet{ending}, named as"):
            assert wg.read_responses(path).ids.tolist() == frame["id"].tolist()
    assert len(wg.read_responses(tmp_path / f"*{ending}").ids) == 300


@HELD_OR_NOT
@pytest.mark.parametrize("ranged", [0, 1])
def test_an_index_that_one_part_holds_as_a_range(ranged, size, tmp_path):
    frame = tables.survey().drop(columns="id").set_axis(pd.RangeIndex(5000, 5000 + tables.N))
    parts = [frame[:300], frame[300:]]
    parts[1 - ranged] = parts[1 - ranged].sample(frac=0.9, random_state=0)
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"part-{number}.parquet")
    table = wg.read_responses(tmp_path, **size)
    assert table.ids.tolist() == pd.concat(parts).index.astype(str).tolist()

    parts[ranged].to_parquet(tmp_path / f"part-{ranged}.parquet", index=False)
    table = wg.read_responses(tmp_path, **size)
    assert table.id_name is None
    assert f"index, which is not stored in part-{ranged}.parquet" in " ".join(table.notes)
