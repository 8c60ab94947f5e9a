"""Delimited text as it is really saved."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wlcm_gpu as wg
from tests.support import FORMS
from wlcm_gpu._io import body

CLEAN = np.genfromtxt(FORMS / "clean.csv", delimiter=",", skip_header=1)[:, 1:]
TEXT = (FORMS / "clean.csv").read_text()
NEEDS = {
    "coded-missing.csv": {"missing": [-99]},
    "long.csv": {"layout": "long"},
    "items-in-rows.csv": {"layout": "items-in-rows"},
}


@pytest.mark.parametrize("name", sorted(path.name for path in FORMS.iterdir()))
def test_every_form_gives_the_clean_matrix(name):
    table = wg.read_responses(FORMS / name, **NEEDS.get(name, {}))
    np.testing.assert_array_equal(table.values, CLEAN)
    if name not in ("google-forms.csv", "mplus.dat", "pandas-index.csv"):
        assert table.items == ["Q1", "Q2", "Q3", "Q4"]
        assert table.ids[0].endswith("001")


def test_forms_that_need_an_option_say_which():
    with pytest.warns(wg.DataWarning, match=r"missing=\[-99\]"):
        wg.read_responses(FORMS / "coded-missing.csv")
    with pytest.raises(ValueError, match="layout='long'"):
        wg.read_responses(FORMS / "long.csv")
    with pytest.warns(wg.DataWarning, match="layout='items-in-rows'"):
        wg.read_responses(FORMS / "items-in-rows.csv")


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", data)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_text_and_the_size_limit(read, pack):
    np.testing.assert_array_equal(read(pack(TEXT.encode())).values, CLEAN)
    with pytest.raises(ValueError, match="out of core"):
        read(pack(b"1,2\n" * 2**19), max_bytes=2**20)
    with pytest.raises(ValueError, match="damaged"):
        read(pack(TEXT.encode())[:-12])


@pytest.mark.parametrize(
    "text",
    [
        "sep=,\n" + TEXT,
        f"```csv\n{TEXT}```\n",
        "Survey, spring\nRows,12\nBy,me\n\n" + TEXT,
        ",Work,Work,Home,Home\n" + TEXT,
        TEXT.replace("Q4\n", "Q4\n,points,points,points,points\n"),
        TEXT + "Total,36,35,36,27\n",
        TEXT + "\nSource: our own survey\n",
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n", ",\n").replace("Q4,", "Q4"),
        TEXT.replace("\n004", "\n   \n,,,,\n004"),
        TEXT.replace(",", ", "),
        TEXT.replace(",5,", ",５,").replace(",4,", ",4e0,").replace(",,", ",n/a,"),
        TEXT.replace(",5", ",5 - Strongly agree").replace(",1", ",Not at all (1)"),
    ],
    ids=range(13),
)
def test_what_surrounds_the_table_is_set_aside(read, text):
    table = read(text)
    np.testing.assert_array_equal(table.values, CLEAN)
    assert table.items == ["Q1", "Q2", "Q3", "Q4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("id,Q1,Q2\n", "no rows"),
        ("Title\n\n" + TEXT.replace("\n005,5", "\n\n005,inf"), "Line 9, column 'Q1' is infinite"),
        (TEXT.replace("005,5", "005,5,5"), "Line 6 has 6 fields"),
        (TEXT.replace("005,5", "005,5,5").replace("007,1,", "007,"), "Line 6 has 6 fields"),
        (TEXT[:-4], "Line 13 has 4 field"),
        (TEXT.replace("005,5", '005,"5'), "quote that opens on line 6"),
        ('a,b\n"1,234",2\n"2,500",3\n', "line 2, column 'a'.*decimal="),
        ("a;b\n1.234;2\n2.500;3\n", "line 2, column 'a'.*decimal="),
        ("1,2,3,4\n4,4,1,2\n2,1,3,3\n", "header_line=1"),
        (bytes(range(256)) * 4, "neither text nor"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_names_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(("cell", "is_lost"), [("about 5", True), ("#DIV/0!", False)])
def test_an_unreadable_cell_is_named_with_its_line(read, cell, is_lost):
    text, message = (
        TEXT.replace("005,5", f"005,{cell}"),
        f"Line 6, column 'Q1' holds '{cell.lower()}'",
    )
    with pytest.warns(wg.DataWarning, match=message):
        assert (read(text).left_out.get("Q1") == "unreadable") == is_lost
    with pytest.raises(ValueError, match=message):
        read(text, items="Q1:Q4")


def test_options_settle_what_is_ambiguous(read):
    text = 'a,b\n"1,234","2,000"\n"2,500","3,000"\n'
    assert read(text, decimal=".").values[0].tolist() == [1234, 2000]
    assert read(text, decimal=",").values[0].tolist() == [1.234, 2]
    counting = "1,2,3,4\n4,4,1,2\n2,1,3,3\n"
    assert [len(read(counting, header_line=line).values) for line in (0, 1)] == [3, 2]
    assert read("да,нет\n1,2\n2,1\n".encode("cp1251"), encoding="cp1251").items == ["да", "нет"]


@pytest.mark.parametrize("header", ["0,1,2", "2019,2020,2021", "id,1,2"])
def test_a_header_of_numbers(read, header):
    assert read(header + "\n1,4,2\n2,2,5\n3,1,1\n4,3,3\n").values[:, -1].tolist() == [2, 5, 1, 3]


def test_a_fault_far_down_a_long_file(read):
    lines = ["id,a,b", *(f"{i},{i % 5},{i % 3}" for i in range(300_000, 0, -1)), "007,1,2"]
    assert read("\n".join(lines[:5000] + lines[-1:])).ids[-1] == "007"
    lines[299_990] = "x,oops,1"
    with pytest.warns(wg.DataWarning, match="Line 299991, column 'a'"):
        assert np.argwhere(np.isnan(read("\n".join(lines)).values)).tolist() == [[299_989, 0]]


@pytest.mark.parametrize("comment", ["fine by me", '"two\nlines, one cell"'])
def test_a_text_read_in_pieces_gives_the_same_table(read, comment, monkeypatch):
    rows = [
        f"{i:03},{i % 5},{'NA' if i == 7 else i % 3},{i % 2},{20 + i},{comment}" for i in range(40)
    ]
    rows[30], rows[20] = "030,2.5,1,0,70000,", ",,,,,"
    text = "\n".join(["id,a,b,c,age,comment", *rows, ""])
    whole = read(text, items="a:c")
    monkeypatch.setattr(body, "PIECE_BYTES", 30)
    monkeypatch.setattr(body, "COLUMN_BYTES", 1)
    cut = read(text, items="a:c")
    np.testing.assert_array_equal(cut.values, whole.values)
    assert cut.ids.tolist() == whole.ids.tolist()
    assert cut.other.astype(object).equals(whole.other.astype(object))
    with pytest.raises(ValueError, match="column 'a' holds 'x'"):
        read(text.replace("035,0", "035,x"), items="a:c")


@pytest.mark.full
def test_twenty_thousand_columns(read):
    values = np.random.default_rng(0).integers(1, 6, (20, 20_000))
    lines = [",".join(f"g{j}" for j in range(20_000)), *(",".join(map(str, row)) for row in values)]
    np.testing.assert_array_equal(read("\n".join(lines)).values, values)


WORDS = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
@settings(max_examples=250)
@given(
    shape=st.tuples(st.integers(5, 30), st.integers(2, 7)),
    seed=st.integers(0, 999),
    kind=st.sampled_from(["whole", "real", "exponent", "words"]),
    separator=st.sampled_from(",;\t| "),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", ".", "NaN"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    flags=st.fixed_dictionaries(
        dict.fromkeys(["comma", "quote", "title", "ids", "header"], st.booleans())
    ),
)
def test_a_table_comes_back_however_it_was_saved(
    tmp_path_factory, shape, seed, kind, separator, encoding, line_end, gap, case, flags
):
    rng = np.random.default_rng(seed)
    values = (
        rng.normal(0, 30, shape).round(2)
        if kind in ("real", "exponent")
        else rng.integers(1, 6, shape) * 1.0
    )
    if kind in ("whole", "words"):
        values[:5, 0] = 3, 1, 2, 4, 5
    values[1:, 1:][rng.random((shape[0] - 1, shape[1] - 1)) < 0.1] = np.nan

    def cell(value):
        if np.isnan(value):
            return gap or ("NA" if separator == " " else "")
        if kind == "words":
            return case(WORDS[int(value) - 1])
        return format(value, ".5E" if kind == "exponent" else "g").replace(
            ".", "," if flags["comma"] else "."
        )

    rows = [[cell(value) for value in row] for row in values]
    names, ids = [case(f"größe {j}") for j in range(shape[1])], [f"{i:04}" for i in range(shape[0])]
    if flags["header"]:
        rows.insert(0, names)
        if flags["ids"]:
            rows = [[key, *row] for key, row in zip([case("id"), *ids], rows, strict=True)]
        if flags["title"]:
            rows = [["Umfrage im März"], [], *rows]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    with open(path, "w", encoding=encoding, newline="") as file:
        quoting = csv.QUOTE_ALL if flags["quote"] else csv.QUOTE_MINIMAL
        csv.writer(file, delimiter=separator, lineterminator=line_end, quoting=quoting).writerows(
            rows
        )
    table = wg.read_responses(path)
    np.testing.assert_allclose(table.values, values, rtol=1e-14)
    assert not flags["header"] or table.items == names
    assert not (flags["header"] and flags["ids"]) or table.ids.tolist() == ids
