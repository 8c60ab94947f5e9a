"""Files whose format was read wrongly, each against an independent reading, and their kin."""

import re
import shlex
import shutil
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal

import wlcm_gpu as wg
from tests.support import ROOT
from wlcm_gpu._io.excel import read_excel
from wlcm_gpu._io.records import Form

FAULTS = ROOT / "tests" / "data" / "faults"
QUESTIONS = ["q1", "q2", "q3", "q4"]
ANSWERS = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (40, 4)), columns=QUESTIONS)
CELLS, GENES = [f"cell{i}" for i in range(30)], [f"gene{j}" for j in range(6)]
COUNTS = np.random.default_rng(0).poisson(1, (30, 6)).astype("float32")


@pytest.fixture
def labels(run):
    def labels(name, *flags):
        run("fit", FAULTS / name, "-k", 2, "--out", "r", "--no-report", *flags)
        return pd.read_csv("r/labels.csv").iloc[:, 1].to_numpy()

    return labels


def dense(table):
    values = table.values[:]
    return values.toarray() if scipy.sparse.issparse(values) else values


def stored(name, path):
    with h5py.File(FAULTS / name) as file:
        return file[path][:]


def workbook(path, cells=None, **sheets):
    """By default with ANSWERS alone. The further `cells` go on the first sheet."""
    with pd.ExcelWriter(path / "t.xlsx", engine="openpyxl") as writer:
        for name, frame in (sheets or {"Sheet1": ANSWERS}).items():
            frame.to_excel(writer, sheet_name=name, index=False)
        for address, value in (cells or {}).items():
            writer.book.worksheets[0][address] = value
    return path / "t.xlsx"


def test_error_cells_that_mean_no_answer_are_gaps():
    expected = pd.read_excel(FAULTS / "error-cells.xlsx")
    assert (expected.shape, expected.isna().sum().sum()) == ((40, 6), 2)
    assert_array_equal(wg.read_responses(FAULTS / "error-cells.xlsx").values, expected)


@pytest.mark.parametrize("error", ["#N/A", "#NULL!", "#DIV/0!", "#REF!", "#VALUE!", "#NAME?"])
def test_an_error_cell_is_read_as_its_text_in_csv(error, tmp_path):
    frame = ANSWERS.astype(object)
    frame.iloc[5, 1] = error
    frame.to_csv(tmp_path / "t.csv", index=False)
    path = workbook(tmp_path, Sheet1=frame)
    assert openpyxl.load_workbook(path).active["B7"].data_type == "e"
    assert read_excel(path.read_bytes(), Form()).frame.iloc[5, 1] == error
    with warnings.catch_warnings(action="ignore"):
        found, expected = wg.read_responses(path), wg.read_responses(tmp_path / "t.csv")
    assert found.left_out == expected.left_out
    assert_array_equal(found.values, expected.values)


def test_error_cells_dates_and_a_stray_in_xls():
    sheet = read_excel((FAULTS / "error-cells.xls").read_bytes(), Form())
    expected = [[i * j % 5 + 1 for j in (1, 2, 3)] for i in range(1, 13)]
    expected[1][0], expected[2][1], expected[3][2] = "#N/A", "#NULL!", "#DIV/0!"
    assert sheet.frame[QUESTIONS[:3]].to_numpy().tolist() == expected
    assert sheet.frame["day"].tolist() == list(pd.date_range("2025-03-01", periods=12))
    assert "IV65536" in sheet.notes[0]


def test_formulas_without_stored_values_are_named():
    path = FAULTS / "formulas-never-computed.xlsx"
    with pytest.warns(wg.DataWarning, match="q5 reversed, q6 reversed have no stored values.* E2"):
        table = wg.read_responses(path)
    assert_array_equal(table.values, pd.read_excel(path)[QUESTIONS])


def with_results(tmp_path, result):
    """The workbook of formulas, with this XML for each one's attributes and result."""
    path = tmp_path / "t.xlsx"
    with zipfile.ZipFile(FAULTS / "formulas-never-computed.xlsx") as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, xml in parts.items():
            new.writestr(name, re.sub(rb"><f>[^<]*</f><v />", lambda _: next(result), xml))
    return path


def test_the_zeros_that_xlsxwriter_stores_for_formulas_are_no_answers(tmp_path):
    path = with_results(tmp_path, iter([b"><f>A2</f><v>0</v>"] * 80))
    with pytest.warns(wg.DataWarning, match="80 formula.*no stored values"):
        assert wg.read_responses(path, items="q*").values[:, 4:].tobytes() == (
            np.full((40, 2), np.nan, "float32").tobytes()
        )


def test_computed_zeros_and_empty_texts_are_results(tmp_path):
    results = [b"><f>A2</f><v>0</v>", b"><f>A2</f><v>3</v>", b' t="str"><f>A2</f><v></v>'] * 27
    table = wg.read_responses(with_results(tmp_path, iter(results)))
    assert_array_equal(table.values[:, 4:].ravel(), ([0, 3, np.nan] * 27)[:80])


def test_a_sheet_of_nothing_but_formulas_is_refused(tmp_path):
    with pytest.raises(wg.InputError, match="no stored values"):
        wg.read_responses(workbook(tmp_path, Sheet1=ANSWERS.map(lambda cell: f"={cell}")))


@pytest.mark.full
def test_a_far_cell_of_spaces_is_named_and_takes_no_memory():
    path = FAULTS / "stray-cell-at-the-bottom.xlsx"
    expected = pd.read_excel(path, nrows=40)
    tracemalloc.start()
    try:
        table, (_, peak) = wg.read_responses(path), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**24
    assert "A1048576" in table.notes[0]
    assert_array_equal(table.values, expected)


@pytest.mark.parametrize("address", ["B900", "XFD1", "XFD7", "XFD42", "XFD1048576"])
@pytest.mark.parametrize("value", [3, "check this"])
def test_a_far_cell_is_passed_over_with_a_warning(address, value, tmp_path):
    with pytest.warns(wg.DataWarning, match=f"Passed over {address} "):
        table = wg.read_responses(workbook(tmp_path, {address: value}))
    assert_array_equal(table.values, ANSWERS)


def test_a_far_row_of_answers_is_a_subject(tmp_path):
    table = wg.read_responses(workbook(tmp_path, {f"{column}5000": 2 for column in "ABCD"}))
    assert_array_equal(table.values, [*ANSWERS.to_numpy(), [2] * 4])
    assert re.search("Skipped 4,958 empty.*row 5000", " ".join(table.notes))
    assert table.where(40, 0) == "row 5000 of sheet 'Sheet1', column 'q1'"


def test_the_sheet_of_responses_is_read_before_larger_workings():
    path = FAULTS / "workings-sheet-is-larger.xlsx"
    with pytest.warns(wg.DataWarning, match="sheet='Form Responses 1' or sheet='Workings'"):
        table = wg.read_responses(path)
    assert_array_equal(table.values, pd.read_excel(path, "Form Responses 1"))
    assert_array_equal(wg.read_responses(path, sheet="Form Responses 1").values, table.values)


def test_of_two_tables_the_larger_is_read_with_a_warning(tmp_path):
    with pytest.warns(wg.DataWarning, match="sheet='May' or sheet='April'"):
        table = wg.read_responses(workbook(tmp_path, April=ANSWERS[:20], May=ANSWERS))
    assert_array_equal(table.values, ANSWERS)


def test_a_large_cover_page_and_a_codebook_are_passed_over(tmp_path):
    cover = pd.DataFrame({k: [f"Remark {k} on part {i}" for i in range(60)] for k in "abcd"})
    codebook = pd.DataFrame({"name": list("abcdefgh"), "least": 1, "most": 5})
    path = workbook(tmp_path, Front=cover, Codebook=codebook, Wave=ANSWERS)
    assert_array_equal(wg.read_responses(path).values, ANSWERS)


@pytest.mark.parametrize(
    ("name", "sheet", "path"),
    [
        ("old-categories.h5ad", None, "X"),
        ("layers-only.h5ad", None, "layers/counts"),
        ("raw-names.h5ad", "raw/X", "raw/X"),
        ("old-layout.h5ad", None, "X"),
    ],
)
def test_anndata_has_its_names(name, sheet, path):
    table = wg.read_responses(FAULTS / name, sheet=sheet)
    assert (table.items, table.ids.tolist()) == (GENES, CELLS)
    assert_array_equal(dense(table), stored(name, path))


def test_the_categories_of_anndata_0_7():
    codes = stored("old-categories.h5ad", "obs/tissue")
    tissue = wg.read_responses(FAULTS / "old-categories.h5ad").other["tissue"]
    assert tissue.tolist() == [["gut", "lung", "skin"][code] for code in codes]


def test_an_embedding_is_read_only_by_name():
    with pytest.raises(wg.InputError, match=r"no X.*sheet='obsm/X_umap'"):
        wg.read_responses(FAULTS / "embedding-only.h5ad")
    table = wg.read_responses(FAULTS / "embedding-only.h5ad", sheet="obsm/X_umap")
    assert (table.items, table.ids.tolist()) == (["V1", "V2"], CELLS)
    assert_array_equal(dense(table), stored("embedding-only.h5ad", "obsm/X_umap"))


def test_several_layers_without_x_need_a_name(tmp_path):
    with h5py.File(shutil.copy(FAULTS / "layers-only.h5ad", tmp_path / "t.h5ad"), "a") as file:
        file["layers/scaled"] = COUNTS
    with pytest.raises(wg.InputError, match=r"no X, but layers/counts, layers/scaled.*sheet="):
        wg.read_responses(tmp_path / "t.h5ad")


def compressed(group, matrix):
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(matrix, name)
    return group


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_anndata_0_6_with_sparse_raw_counts_and_categories(layout, tmp_path):
    codes = np.arange(30) % 3 - 1
    with h5py.File(path := tmp_path / "t.h5ad", "w") as file:
        for name, counts in (("X", COUNTS[:, :3]), ("raw.X", COUNTS)):
            matrix = scipy.sparse.coo_array(counts).asformat(layout)
            compressed(file.create_group(name), matrix).attrs.update(
                h5sparse_format=np.bytes_(layout), h5sparse_shape=counts.shape
            )
        file["obs"] = np.rec.fromarrays([np.array(CELLS, "S"), codes], names="index,site")
        file["raw.var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
        file["var"], file["uns/site_categories"] = file["raw.var"][:3], [b"gut", b"lung"]
    for sheet, n_items in ((None, 3), ("raw.X", 6)):
        table = wg.read_responses(path, sheet=sheet)
        assert (table.items, table.ids.tolist()) == (GENES[:n_items], CELLS)
        assert_array_equal(dense(table), COUNTS[:, :n_items])
    assert table.other["site"].equals(pd.Series(pd.Categorical([None, "gut", "lung"] * 10)))


def test_cell_ranger_2_with_one_genome_and_with_two(tmp_path):
    arrays = (stored("cell-ranger-2.h5", f"GRCx/{name}") for name in ("data", "indices", "indptr"))
    table = wg.read_responses(FAULTS / "cell-ranger-2.h5")
    assert_array_equal(dense(table), scipy.sparse.csc_array(tuple(arrays), (6, 30)).toarray().T)
    assert table.items == stored("cell-ranger-2.h5", "GRCx/gene_names").astype(str).tolist()
    assert table.ids.tolist() == CELLS

    with h5py.File(shutil.copy(FAULTS / "cell-ranger-2.h5", tmp_path / "t.h5"), "a") as file:
        file.copy("GRCx", "mm10")
        file["mm10/data"][:] *= 2
    with pytest.raises(wg.InputError, match=r"GRCx, mm10.*sheet="):
        wg.read_responses(tmp_path / "t.h5")
    assert_array_equal(dense(wg.read_responses(tmp_path / "t.h5", sheet="mm10")), 2 * dense(table))


def test_loom_stays_on_disk_with_its_cells_as_subjects(labels):
    table = wg.read_responses(FAULTS / "genes-in-rows.loom", max_bytes=1)
    assert (table.items, table.ids.tolist()) == (GENES, CELLS)
    assert not isinstance(table.values, np.ndarray)
    assert_array_equal(table.values[3:9], stored("genes-in-rows.loom", "matrix").T[3:9])
    assert len(labels("genes-in-rows.loom")) == 30


def test_loom_is_not_turned_twice():
    table = wg.read_responses(FAULTS / "genes-in-rows.loom", layout="items-in-rows")
    assert_array_equal(dense(table), stored("genes-in-rows.loom", "matrix").T)


def test_a_layer_and_the_attributes_of_loom(tmp_path):
    with h5py.File(shutil.copy(FAULTS / "genes-in-rows.loom", tmp_path / "t.loom"), "a") as file:
        file.create_dataset("layers/spliced", data=COUNTS.T, chunks=(2, 8))
        file["col_attrs/Site"], file["col_attrs/umap"] = [b"Z&#252;rich"] * 30, np.ones((30, 2))
    table = wg.read_responses(tmp_path / "t.loom", sheet="layers/spliced")
    assert_array_equal(dense(table), COUNTS)
    assert table.other.to_dict("list") == {"Site": ["Zürich"] * 30}


def test_a_fill_value_is_a_gap(labels):
    cells = stored("fill-value.h5", "answers")
    assert (cells == -32767).any()
    table = wg.read_responses(FAULTS / "fill-value.h5")
    assert_array_equal(dense(table), np.where(cells == -32767, np.nan, cells))
    assert len(labels("fill-value.h5")) == 40


@pytest.mark.parametrize(
    ("cells", "attributes", "expected"),
    [
        (np.int8([1, -8, -9]), {"missing_value": [-8, -9]}, [1, np.nan, np.nan]),
        (np.float32([1, 1e20, 2]), {"missing_value": 1e20}, [1, np.nan, 2]),
        (np.float32([1, -99, 2]), {"missing_value": "-99"}, [1, np.nan, 2]),
        (np.float64([1, -99, 2]), {"_FillValue": "AAAAAADAWMA="}, [1, np.nan, 2]),
        (np.int16([4, 6, 8]), {"_FillValue": [4], "scale_factor": 0.5}, [np.nan, 3, 4]),
        (np.int16([4, 6, 8]), {"scale_factor": [0.5], "add_offset": 10}, [12, 13, 14]),
    ],
)
def test_declared_gaps_and_scales(cells, attributes, expected, tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("answers", data=cells[None]).attrs.update(attributes)
    zarr.create_array(tmp_path / "t.zarr", data=cells[None], attributes=attributes)
    for path in tmp_path.iterdir():
        assert_array_equal(dense(wg.read_responses(path)), [expected])


def test_zipped_zarr_with_and_without_its_folder(tmp_path, labels):
    shutil.unpack_archive(FAULTS / "zipped.zarr.zip", tmp_path / "t.zarr")
    expected = zarr.open(tmp_path / "t.zarr")["answers"][:]
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "t.zarr")
    alone = shutil.make_archive(tmp_path / "alone", "zip", tmp_path / "t.zarr", "answers")
    for path in (FAULTS / "zipped.zarr.zip", nested, alone):
        assert_array_equal(dense(wg.read_responses(path, max_bytes=1)), expected)
    assert len(labels("zipped.zarr.zip")) == 40


def test_a_transport_file_of_two_data_sets_needs_a_name(tmp_path):
    with pytest.raises(wg.InputError, match=r"data sets A, B.*sheet='A'"):
        wg.read_responses(FAULTS / "two-members.xpt")
    (tmp_path / "a.xpt").write_bytes((FAULTS / "two-members.xpt").read_bytes()[:2560])
    table = wg.read_responses(FAULTS / "two-members.xpt", sheet="A")
    assert table.values.shape == (40, 4)
    assert_array_equal(table.values, pd.read_sas(tmp_path / "a.xpt"))


@pytest.mark.parametrize(("version", "name"), [(5, "SECOND"), (8, "A_LONG_SECOND_NAME")])
@pytest.mark.parametrize("skipped", [0, 240])
def test_a_later_data_set_of_a_transport_file(version, name, skipped, tmp_path):
    parts, path = [], tmp_path / "t.xpt"
    for own, frame in (("FIRST", ANSWERS), (name, ANSWERS.iloc[7:, 1:])):
        pyreadstat.write_xport(frame, path, table_name=own, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][skipped:])
    assert_array_equal(wg.read_responses(path, sheet="first").values, ANSWERS)
    assert_array_equal(wg.read_responses(path, sheet=name).values, ANSWERS.iloc[7:, 1:])


def test_blank_subjects_of_spss_get_no_class(labels):
    expected, _ = pyreadstat.read_sav(FAULTS / "last-subjects-blank.sav")
    assert_array_equal(wg.read_responses(FAULTS / "last-subjects-blank.sav").values, expected)
    found = labels("last-subjects-blank.sav")
    assert (len(found), (found == -1).sum()) == (40, 3)
    assert_array_equal(found == -1, expected.isna().all(axis=1))


def test_blank_subjects_need_no_weight_and_no_wave(labels, run, tmp_path):
    frame = ANSWERS.assign(weight=np.linspace(0.5, 2, 40)).reindex(range(43))
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav")
    assert (labels(path, "--weights", "weight") == -1).sum() == 3
    frame = (ANSWERS % 2).assign(id=np.arange(40) // 2, wave=np.arange(40) % 2)
    pyreadstat.write_sav(frame.reindex(range(43)), path)
    printed = run("transitions", path, "-k", 2, "--wave-column", "wave", "--id-column", "id")
    assert "Took 20 subjects" in printed.out + printed.err


def test_blank_subjects_hide_no_identifier_and_no_total(tmp_path):
    frame = ANSWERS.assign(line=range(40)).rename_axis("lfdn").reset_index()
    frame.reindex(range(43)).to_stata(path := tmp_path / "t.dta", write_index=False)
    table = wg.read_responses(path)
    assert (table.items, table.id_name, len(table.ids)) == (QUESTIONS, "lfdn", 43)

    frame = ANSWERS.reindex(range(44))
    frame.loc[41] = ANSWERS.sum()
    frame.to_stata(path, write_index=False)
    assert_array_equal(wg.read_responses(path).values, ANSWERS)


def test_blank_rows_mean_nothing_in_the_other_layouts(tmp_path):
    long = ANSWERS.rename_axis(index="id", columns="item").stack().rename("answer").reset_index()
    pyreadstat.write_sav(long.reindex(range(162)).fillna({"item": ""}), path := tmp_path / "t.sav")
    assert_array_equal(wg.read_responses(path, layout="long").values, ANSWERS)
    with pytest.raises(wg.InputError, match="layout='long'"):
        wg.read_responses(path)
    pyreadstat.write_sav(ANSWERS.T.add_prefix("s").reindex([*QUESTIONS, ""]), path)
    assert_array_equal(wg.read_responses(path, layout="items-in-rows").values, ANSWERS)


def test_blank_rows_of_text_are_all_counted(tmp_path):
    ANSWERS.reindex([*range(9), 99, *range(9, 42)]).to_csv(tmp_path / "t.csv", index=False)
    table = wg.read_responses(tmp_path / "t.csv")
    assert_array_equal(table.values, ANSWERS)
    assert table.notes == ["Skipped 3 empty row(s)."]


@pytest.mark.parametrize(
    "row",
    [",,-,-,-,-", "-,-,-,-,-,-", ",,-,,-,", "---,---,---,---,---,---", ",date,-,-,points,points"],
)
def test_a_row_of_units_is_no_subject(row, tmp_path):
    text = (FAULTS / "units-row.csv").read_text()
    (tmp_path / "t.csv").write_text(text.replace(",,-,-,-,-", row))
    expected = pd.read_csv(FAULTS / "units-row.csv", skiprows=[1])
    table = wg.read_responses(tmp_path / "t.csv")
    assert_array_equal(table.values, expected[QUESTIONS])
    assert table.ids.tolist() == expected["id"].tolist()


def test_a_first_subject_with_dashes_for_answers_stays(tmp_path):
    text = (FAULTS / "units-row.csv").read_text()
    (tmp_path / "t.csv").write_text(text.replace(",,-,-,-,-", "p99,,-,-,-,-"))
    assert wg.read_responses(tmp_path / "t.csv").ids[0] == "p99"


def test_the_advice_on_a_long_table_can_be_followed(run, labels):
    path = FAULTS / "long-with-more-columns.csv"
    advice = re.search(r"pass (--layout long) and (\S+ \S+)\.", run("fit", path, "-k", 2).err)
    flags = shlex.split(" ".join(advice.groups()))
    expected = pd.read_csv(path).pivot(index="member", columns="rollnumber", values="cast_code")
    assert len(labels(path, *flags)) == len(expected)
    table = wg.read_responses(path, layout="long", long_columns=flags[-1])
    assert_array_equal(table.values, expected)


def crossed(first, second, n_second=8, **columns):
    """A row for each of 30 values of one key and each of the other, with further columns."""
    rng, keys = np.random.default_rng(1), [range(30), range(n_second)]
    frame = pd.MultiIndex.from_product(keys, names=[first, second]).to_frame(index=False)
    frame["site"] = frame[first] % 3
    return frame.assign(**{name: rng.integers(0, n, len(frame)) for name, n in columns.items()})


def said_of(frame, tmp_path):
    frame.to_csv(tmp_path / "t.csv", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        wg.read_responses(tmp_path / "t.csv")
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("frame", "names"),
    [
        (crossed("kid", "word", known=2), "kid,word,known"),
        (crossed("kid", "word", known=2).sample(frac=0.6, random_state=0), "kid,word,known"),
        (crossed("icpsr", "rollnumber", 90, cast_code=9, prob=99), "icpsr,rollnumber,cast_code"),
        (crossed("pid", "trial", correct=2, key=4, rt_ms=900), "pid,trial,correct"),
    ],
)
def test_a_long_table_is_known_by_its_structure(frame, names, tmp_path):
    assert f"layout='long' and long_columns='{names}'" in said_of(frame, tmp_path)


@pytest.mark.parametrize(
    "frame",
    [
        ANSWERS,
        crossed("id", "wave", q1=5, q2=5, q3=5),
        crossed("id", "wave", score=5),
        crossed("id", "survey_year", score=5, mood=5),
        crossed("id", "meting", score=5, mood=5),
        crossed("school", "pupil", q1=5, q2=5),
    ],
)
def test_a_wide_table_or_a_panel_is_not_taken_for_long(frame, tmp_path):
    assert "long_columns" not in said_of(frame, tmp_path)


def test_a_column_of_lists_or_of_bytes_is_left_out():
    table = wg.read_responses(FAULTS / "bytes-column.parquet")
    assert_array_equal(table.values, pd.read_parquet(FAULTS / "bytes-column.parquet")[QUESTIONS])
    assert list(table.left_out) == ["token"]

    table = wg.read_responses(FAULTS / "list-column.parquet")
    words = pd.read_parquet(FAULTS / "list-column.parquet")[QUESTIONS].map(str.lower)
    scale = ["strongly disagree", "somewhat disagree", "neither agree nor disagree"]
    scale += ["somewhat agree", "strongly agree"]
    assert_array_equal(table.values, words.map(scale.index) + 1)
    assert list(table.left_out) == ["tags"]
