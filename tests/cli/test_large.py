"""The commands on tables that are read in pieces, and on long tables."""

import gc
import gzip
import json
import re
import tracemalloc
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests import tables
from tests.support import stored_answers, with_gaps
from wlcm_gpu._cli import main

pytestmark = pytest.mark.one_in(2)
STREAMED = "--max-bytes=100"
QUICK = "-k=3", "--no-report"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    tables.in_small_pieces(monkeypatch)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """A mixture of the survey in numbers, and one of it in words."""
    folder = tmp_path_factory.mktemp("models")
    for name, oddity in (("numbers", "nothing"), ("words", "a new word of the scale")):
        tables.with_oddity(oddity).to_csv(folder / "t.csv", index=False)
        words = "fit", folder / "t.csv", *QUICK, "--refine=normal", "--out", folder / name
        assert main(list(map(str, words))) == 0
    return folder


def said(printed):
    """The warnings and errors, without the names of cells, which differ between formats."""
    lines = re.findall(r"^(?:warning|error): .*", printed.err, re.MULTILINE)
    return sorted(re.sub(r"(?i)(row|line) \d+( of \S+,|,)", "", line) for line in lines)


def predicted(capsys, *words):
    status = main(["predict", *map(str, words), "--out=labels.csv"])
    labels = None if status else pd.read_csv("labels.csv", dtype={"id": str})
    return labels, capsys.readouterr()


@pytest.mark.one_in(4)
@pytest.mark.parametrize("form", ["csv", "folder"])
@pytest.mark.parametrize("oddity", tables.ODDITIES)
def test_predict_in_batches_is_predict_at_once(oddity, form, models, run, capsys):
    frame = tables.with_oddity(oddity)
    model = models / ("words" if frame["q0"].dtype.kind == "O" else "numbers")
    frame.to_csv("t.csv", index=False)
    path = "t.csv" if form == "csv" else tables.write_folder(frame, Path("parts"))
    expected, at_once = predicted(capsys, model, "t.csv")
    found, in_batches = predicted(capsys, model, path, STREAMED)
    assert said(in_batches) == said(at_once)
    assert form != "csv" or sorted(in_batches.err.split("\n")) == sorted(at_once.err.split("\n"))
    assert (found is None) == (oddity in ("infinity", "a word of no scale", "a slip among numbers"))
    if found is not None:
        pd.testing.assert_frame_equal(found, expected, atol=1e-5, rtol=0)


TEXTS = {
    "semicolons": lambda f: (
        f.assign(q1=f.q1 + (f.index == tables.LATE) / 2)
        .to_csv(sep=";", decimal=",", index=False, float_format="%g")
        .encode()
    ),
    "lines in a cell": lambda f: f.assign(note='so\n"very"\ngood').to_csv(index=False).encode(),
    "UTF-16": lambda f: f.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "a late accent": lambda f: f.replace("s880", "é").to_csv(index=False).encode("cp1252"),
    "gzip": lambda f: gzip.compress(f.to_csv(index=False).encode()),
    "two exports": lambda f: (f[:800].to_csv(index=False) + f[800:].to_csv(index=False)).encode(),
    "a title and a footnote": lambda f: (
        f"My survey\n\n{f.to_csv(index=False)}\nMade by us".encode()
    ),
    "late leading zeros": lambda f: (
        f.assign(id=[*map(str, range(100, 999)), "007"]).to_csv(index=False).encode()
    ),
    "no identifiers": lambda f: f.drop(columns="id").to_csv(index=False).encode(),
    "cut short": lambda f: f.to_csv(index=False).encode()[:-9],
    "a long line": lambda f: f.to_csv(index=False).replace("s880", "s,880").encode(),
    "an open quote": lambda f: f.to_csv(index=False).replace("s880", '"s880').encode(),
}


@pytest.mark.parametrize("text", TEXTS)
def test_text_in_pieces_is_the_whole_text(text, models, run, capsys):
    Path("t.csv").write_bytes(TEXTS[text](tables.survey()))
    expected, at_once = predicted(capsys, models / "numbers", "t.csv")
    found, in_batches = predicted(capsys, models / "numbers", "t.csv", STREAMED)
    assert sorted(in_batches.err.split("\n")) == sorted(at_once.err.split("\n"))
    assert (found is None) == (text in ("cut short", "a long line", "an open quote"))
    if found is not None:
        assert len(found) == tables.N
        pd.testing.assert_frame_equal(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("flags", [(), ("--log-likelihood",)])
@pytest.mark.parametrize("n_new", [1, 400])
def test_new_levels_are_judged_by_their_share_of_the_whole_file(n_new, flags, run, capsys):
    (frame := tables.survey()).to_csv("t.csv", index=False)
    run("fit", "t.csv", *QUICK, "--refine=categorical", "--out=o")
    frame.loc[tables.N - n_new :, "q0":"q7"] = 6
    frame.to_csv("t.csv", index=False)
    expected, _ = predicted(capsys, "o", "t.csv", *flags)
    found, _ = predicted(capsys, "o", "t.csv", *flags, STREAMED)
    assert (found is None) == (expected is None) == (n_new > 1)
    if found is not None:
        pd.testing.assert_frame_equal(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--drop-incomplete",),
        ("--method=lca", "--family=normal", "--covariates=age"),
        ("--weights=age",),
    ],
    ids=str,
)
def test_fit_on_disk_is_fit_in_memory(flags, run):
    frame = tables.with_oddity("a gap")
    frame.to_csv("t.csv", index=False)
    tables.write_folder(frame, Path("parts"))
    run("fit", "t.csv", *QUICK, *flags, "--out=held")
    printed = run("fit", "parts", *QUICK, *flags, "--out=stored", STREAMED, "--kernel=portable")
    assert "stay on disk" in printed.out
    for path in Path("held").glob("*.csv"):
        # The notes of a description are of a sample, where the table is not held.
        found, held = (
            pd.read_csv(one).drop(columns="note", errors="ignore")
            for one in (Path("stored", path.name), path)
        )
        pd.testing.assert_frame_equal(found, held, atol=1e-4, rtol=0)


def test_a_parquet_name_gets_parquet(models, run):
    frame = tables.survey().assign(id=2**60 + np.arange(tables.N))
    tables.write_folder(frame, Path("parts"))
    run("predict", models / "numbers", "parts", "--out=l.csv")
    result = json.loads(
        run("predict", models / "numbers", "parts", "--out=l.parquet", STREAMED, "--json").out
    )
    found = pq.read_table("l.parquet").to_pandas()
    assert found["id"].tolist() == frame["id"].tolist()
    assert (result["labels"], result["n_subjects"]) == (found["class"].tolist(), tables.N)
    pd.testing.assert_frame_equal(found, pd.read_csv("l.csv"), check_dtype=False, atol=1e-5)
    np.save("r.npy", frame.filter(like="q").to_numpy())
    run("fit", "r.npy", *QUICK, "--out=o")
    run("predict", "o", "r.npy", "--out=l.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet("l.parquet"), pd.read_csv("o/labels.csv"), check_dtype=False
    )


@pytest.mark.parametrize("name", ["l.parquet", "l.csv"])
def test_a_failure_in_a_late_batch_keeps_the_earlier_labels(name, run):
    (frame := tables.survey()).to_csv("t.csv", index=False)
    run("fit", "t.csv", *QUICK, "--refine=poisson", "--out=o")
    run("predict", "o", "t.csv", "--out", name)
    before, files = Path(name).read_bytes(), set(Path().iterdir())
    frame.loc[tables.LATE, "q2"] = -1
    frame.to_csv("t.csv", index=False)
    printed = run("predict", "o", "t.csv", "--out", name, STREAMED, status=1)
    assert f"line {tables.LATE + 2}, column 'q2'" in printed.err
    assert (Path(name).read_bytes(), set(Path().iterdir())) == (before, files)


@pytest.mark.parametrize("source", ["parts", "parts/*.parquet"])
@pytest.mark.parametrize("out", ["parts/labels.parquet", "parts/part-1.parquet"])
def test_labels_are_not_written_among_the_input(source, out, models, run):
    tables.write_folder(tables.survey(), Path("parts"))
    assert "another --out" in run("predict", models / "numbers", source, "--out", out, status=1).err


def test_an_embedding_is_fitted_and_labelled(run, clear):
    def write(name, values):
        lists = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        pq.write_table(pa.table({"id": np.arange(600), "embedding": lists}), name)

    write("e.parquet", clear.responses)
    run("fit", "e.parquet", *QUICK, "--out=o")
    labels = run("predict", "o", "e.parquet", STREAMED).out
    assert labels == Path("o/labels.csv").read_text()
    assert wg.metrics.hamming_error(clear.labels, pd.read_csv("o/labels.csv")["class"]) == 0
    batches = wg.blocks(pq.ParquetFile("e.parquet").iter_batches(100))
    assert wg.metrics.hamming_error(clear.labels, wg.load("o/model.npz").predict(batches)) == 0
    write("longer.parquet", np.tile(clear.responses, 2))
    assert "those of the fit had 60" in run("predict", "o", "longer.parquet", status=1).err


@pytest.mark.full
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_memory_of_predict_does_not_follow_the_rows(form, models, run, monkeypatch):
    monkeypatch.setattr("wlcm_gpu._io.parquet.PIECE_BYTES", 2**18)
    monkeypatch.setattr("wlcm_gpu._io.formats.CHUNK_BYTES", 2**16)
    monkeypatch.setattr("wlcm_gpu._io.repeats._RUN", 2**12)
    peaks = []
    for copies in (12, 12, 72):  # the first run also loads modules
        frame = pd.concat([tables.survey()] * copies).assign(id=np.arange(copies * tables.N))
        getattr(frame, f"to_{form}")("table", index=False)
        tracemalloc.start()
        run("predict", models / "numbers", "table", "--out=l.parquet", STREAMED)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_a_labelled_batch_is_freed_without_a_collection_of_garbage(method, clear):
    fit, batch = method(clear.responses, 3, random_state=0), clear.responses.copy()
    held = weakref.ref(batch)
    gc.disable()
    try:
        fit.predict(batch, nan_policy="omit")
        del batch
        assert held() is None
    finally:
        gc.enable()


def write_long(path, dense):
    rows, items = np.nonzero(~np.isnan(dense))
    columns = {"user": rows, "item": np.char.add("m", items.astype(str))}
    pd.DataFrame(columns | {"rating": dense[rows, items]}).to_csv(path, index=False)


@pytest.fixture(scope="module")
def ratings():
    """From 0 to 5. So few are given that the command holds them as a sparse matrix."""
    return with_gaps(wg.simulate("binomial", 700, 400, 3, 4, random_state=0).responses, 0.88)


@pytest.mark.parametrize("method", ["sck", "rmk", pytest.param("lca", marks=pytest.mark.full)])
def test_a_long_table_is_fitted_as_the_same_rows_with_gaps(method, ratings, run):
    write_long("r.csv", ratings)
    flags = "--layout=long", "--kernel=portable"
    printed = run("fit", "r.csv", *flags, "-k=3", f"--method={method}", "--bootstrap=0", "--out=o")
    assert "an absent entry is no answer" in printed.out
    assert "absent entries were taken" not in printed.err
    fit = wg.load("o/model.npz")
    dense = ratings[:, [int(item[1:]) for item in fit.items]].astype(np.float32)
    options = {"rank": "auto"} if method == "sck" else {}
    expected = getattr(wg, method)(dense, 3, nan_policy="omit", random_state=0, **options)
    np.testing.assert_array_equal(fit.labels, expected.labels)
    np.testing.assert_allclose(fit.theta, expected.theta, atol=1e-3)

    new = ratings[:5].copy()  # which leave most items out, and have one that the fit lacks
    write_long("new.csv", np.column_stack([new, np.ones(5)]))
    printed = run("predict", "o", "new.csv", *flags, "--json")
    assert json.loads(printed.out)["labels"] == fit.labels[:5].tolist()
    assert said(printed) == ["warning: Passed over 1 item(s) that the fit did not have: m400."]


@pytest.mark.full
def test_a_long_table_and_its_report_are_never_dense(run, monkeypatch):
    rng, (n, j) = np.random.default_rng(0), (20_000, 24_000)
    cells = np.unique(rng.integers(n * j, size=80_000))
    columns = {"user": cells // j, "item": cells % j, "rating": rng.integers(1, 6, len(cells))}
    pd.DataFrame(columns).to_csv("r.csv", index=False)
    flags = "--layout=long", "--kernel=portable"
    tracemalloc.start()
    run("fit", "r.csv", *flags, "-k=2", "--n-init=1", "--max-iter=3", "--out=o")
    run("predict", "o", "r.csv", *flags, "--out=l.parquet")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert Path("o/report.html").exists()
    assert peak < n * j  # a quarter of the dense matrix


def test_predict_remembers_what_an_absent_entry_means(ratings, run):
    def labels(model, *flags):
        printed = run("predict", model, "r.npz", "--json", "--kernel=portable", *flags)
        return json.loads(printed.out)["labels"], "absent entries were taken" in printed.err

    scipy.sparse.save_npz("r.npz", matrix := stored_answers(ratings))
    np.save("r.npy", ratings)
    run("fit", "r.npz", *QUICK, "--kernel=portable", "--absent=missing", "--out=gaps")
    run("fit", "r.npz", *QUICK, "--kernel=portable", "--out=zeros")
    run("fit", "r.npy", *QUICK, "--kernel=portable", "--out=dense")
    gaps, zeros, dense = (wg.load(f"{name}/model.npz") for name in ("gaps", "zeros", "dense"))
    np.testing.assert_array_equal(gaps.labels, dense.labels)
    assert labels("gaps") == (gaps.labels.tolist(), False)
    assert labels("zeros") == (zeros.labels.tolist(), False)
    assert labels("gaps", "--absent=zero") == (gaps.predict(matrix.toarray()).tolist(), False)
    assert labels("dense") == (dense.predict(matrix.toarray()).tolist(), True)
    assert labels("dense", "--absent=missing") == (dense.labels.tolist(), False)
    assert "--missing 0" in run("fit", "r.npy", "--absent=missing", status=1).err


def test_a_long_table_of_counts(clear, run):
    write_long("r.csv", np.where(clear.responses > 0, clear.responses, np.nan))
    run("fit", "r.csv", "--layout=long", "--absent=zero", *QUICK, "--kernel=portable", "--out=o")
    fit = wg.load("o/model.npz")
    dense = clear.responses[:, [int(item[1:]) for item in fit.items]]
    np.testing.assert_allclose(fit.theta, wg.sck(dense, 3, random_state=0).theta, atol=1e-3)
    again = run("predict", "o", "r.csv", "--layout=long", "--kernel=portable")
    assert (again.out, said(again)) == (Path("o/labels.csv").read_text(), [])
    assert "an absent entry is a response of 0" in again.err


@pytest.mark.full
def test_bench_takes_a_long_table_and_gives_no_peer_its_gaps_as_zeros(ratings, run):
    write_long("r.csv", ratings)
    flags = "--library=numpy,scikit-learn", "--kernel=portable", "--repeats=1", "--json"
    result = json.loads(run("bench", "r.csv", "--layout=long", "-k=3", *flags).out)
    statuses = {(row["library"], row["status"]) for row in result["results"]}
    assert statuses == {("numpy", "ok"), ("scikit-learn", "skipped")}


@pytest.mark.full
def test_the_report_does_not_warn_of_the_fit_that_it_draws_by(ratings, run):
    write_long("r.csv", np.column_stack([ratings, np.where(np.arange(700), np.nan, 3)]))
    flags = "--layout=long", "-k=3", "--method=lca", "--family=ratings", "--kernel=portable"
    assert "theta is NaN" not in run("fit", "r.csv", *flags, "--out=o").err
    assert np.isfinite(wg.load("o/model.npz").theta).all()


@pytest.mark.parametrize("size", [(), (STREAMED,)], ids=["held", "in batches"])
@pytest.mark.parametrize("names", [["user", "item"], ["who", "what"]])
def test_predict_names_the_layout_that_was_left_out(names, size, run):
    wide = tables.survey().set_index("id").filter(like="q").rename(columns=lambda q: f"0{q[1]}7")
    wide.rename_axis(index=names[0], columns=names[1]).stack().rename("rating").to_csv("t.csv")
    run("fit", "t.csv", "--layout=long", *QUICK, "--out=model")
    error = run("predict", "model", "t.csv", *size, status=1).err
    assert re.search(f"'{names[1]}' seems to name them.*pass --layout long", error)


@pytest.mark.parametrize("size", [(), (STREAMED,)], ids=["held", "in batches"])
@pytest.mark.parametrize("first", [1, 2**60 + 1, "text"])
def test_a_null_identifier_stays_one_and_the_rest_keep_their_type(first, size, models, run):
    ids = [f"s{i}" if first == "text" else first + i for i in range(tables.N)]
    ids[500] = None
    table = pa.Table.from_pandas(tables.survey()).set_column(0, "id", pa.array(ids))
    pq.write_table(table, "t.parquet")
    run("predict", models / "numbers", "t.parquet", *size, "--out=labels.parquet")
    assert pq.read_table("labels.parquet")["id"].equals(table["id"])


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "tar.gz"])
def test_labels_are_compressed_as_their_name_says(ending, models, run):
    tables.survey().to_csv("t.csv", index=False)
    for name in ("labels.csv", f"labels.csv.{ending}"):
        run("predict", models / "numbers", "t.csv", STREAMED, "--out", name)
    pd.testing.assert_frame_equal(pd.read_csv(name), pd.read_csv("labels.csv"))


@pytest.mark.parametrize(
    ("source", "out", "status"),
    [
        ("parts/**/*.parquet", "parts/labels.parquet", 1),
        ("parts/*", "parts/mine/labels.parquet", 1),
        ("parts/*.parquet", "parts/mine/labels.parquet", 0),
    ],
)
def test_labels_may_go_only_where_the_pattern_does_not_reach(source, out, status, models, run):
    tables.write_folder(tables.survey(), Path("parts"))
    Path("parts/mine").mkdir()
    run("predict", models / "numbers", source, "--out", out, status=status)
    assert Path(out).exists() == (status == 0)
