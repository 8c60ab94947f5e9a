"""Published data sets. They are not in the repository; WLCM_DATA_DIR names their folder."""

import json

import numpy as np
import pandas as pd
import pytest

import wlcm_gpu as wg
from benchmarks import known, surveys
from tests.support import assert_same_fit, exact_sck_theta
from wlcm_gpu._cli import main


@pytest.mark.parametrize(
    ("load", "sizes"), [(surveys.ipip, [394, 276, 226]), (surveys.bfptrn, [426, 409, 320])]
)
def test_the_papers_classes_and_k(data_dir, load, sizes):
    responses, hits = load(data_dir)[0].to_numpy(), 0
    for seed in range(20):
        shuffled = np.random.default_rng(seed).permutation(responses)
        fit = wg.sck(shuffled, 3, random_state=seed)
        hits += fit.class_sizes.tolist() == sizes
    assert hits >= 19
    np.testing.assert_allclose(fit.theta, exact_sck_theta(shuffled, fit.labels, 3), atol=1e-3)
    assert wg.select_k(responses, "paper", random_state=0).k == 3
    assert wg.select_k(responses, random_state=1).k == 3


def test_the_harness_prints_the_papers_ipip_table(data_dir, tmp_path, capsys):
    surveys.main(["--tiny", "--data", str(data_dir), "--out", str(tmp_path)])
    printed = " ".join(capsys.readouterr().out.split())
    for row in (
        "394 241 35.9004 153 38.7059",
        "276 123 35.9837 153 35.5425",
        "226 129 32.8140 97 31.3814",
    ):
        assert row in printed


def test_house_votes_split_by_party(data_dir):
    table = wg.read_responses(data_dir / "house-votes-84.csv")
    with pytest.warns(wg.DataWarning, match="no answers"):
        labels = wg.sck(table.values, 2, nan_policy="omit", random_state=0).labels
    assert wg.metrics.hamming_error(table.other["Class"][labels >= 0], labels[labels >= 0]) <= 0.13


def test_bonanza_sparse_and_dense(data_dir):
    matrix = wg.read_responses(data_dir / "bonanza-signed.txt").values
    assert (matrix.shape, matrix.nnz) == ((7919, 1973), 36_543)
    assert_same_fit(wg.sck(matrix, 3, random_state=0), wg.sck(matrix.toarray(), 3, random_state=0))


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("ipip.csv", "--items AS1:DO10 --missing 0 --drop-incomplete", (901, 40)),
        ("bfptrn.csv", "--items E1:O10 --missing 0", (1369, 50)),
        ("house-votes-84.csv", "", (434, 16)),
        ("bfi.csv", "--items A1:O5", (2800, 25)),
        ("jester5k.csv", "--missing 99", (5000, 100)),
        ("bonanza-signed.txt", "", (7919, 1973)),
        ("surveymonkey-starwars.csv", "", (1186, 31)),
    ],
)
def test_from_the_file_to_a_report(data_dir, tmp_path, capsys, name, options, shape):
    quick = "--max-k", "3", "--bootstrap", "5", "--json", "--out", str(tmp_path)
    assert main(["fit", str(data_dir / name), *options.split(), *quick]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["n_subjects"], result["n_items"]) == shape
    assert (pd.read_csv(tmp_path / "labels.csv")["class"] >= 0).sum() == shape[0]
    assert "What sets each class apart" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_refine_gives_no_known_set_of_counts_a_density(data_dir):
    for name in ("classic3", "cstr", "dropseq", "microbov", "soybean", "zoo"):
        data = np.load(data_dir / "known" / f"{name}.npz")
        fit = wg.sck(data["R"], int(data["K"]), n_init=1, nan_policy="omit", random_state=0)
        assert wg.refine(data["R"], fit, tol=1).family not in ("normal", "exponential")


@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_lca_finds_the_known_classes(data_dir):
    sets = known.known_sets(data_dir, ("known", "known-more"))
    found = {name: wg.metrics.ari(data.truth, known.lca(data, 0)) for name, data in sets.items()}
    assert np.mean(list(found.values())) >= 0.77
    floors = {"dropseq": 0.9, "classic3": 0.93, "cstr": 0.72, "polblogs": 0.76}
    for name, floor in (floors | {"oaks": 0.9, "microbov": 0.84, "olive": 0.64}).items():
        assert found[name] >= floor


def test_a_factor_parts_the_house_by_party(data_dir):
    house = known.known_sets(data_dir)["house"]
    fit = wg.lca(house.responses, 2, factors=1, nan_policy="omit", random_state=0)
    assert wg.metrics.ari(house.truth, fit.labels) >= 0.8


def test_the_benchmark_of_known_classes(data_dir, tmp_path, capsys):
    known.main(["--tiny", "--seeds", "1", "--data", str(data_dir), "--out", str(tmp_path)])
    assert "GaussianMixture ARI" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_the_default_k_of_the_house_votes(data_dir):
    votes = np.load(data_dir / "known" / "house.npz")["R"]
    assert wg.select_k(votes, max_k=8, nan_policy="omit", random_state=0).k <= 5


def test_bfptrns_random_numbers_are_no_items(data_dir):
    with pytest.warns(wg.DataWarning, match="Left out R1"):
        assert {"R1", "R2"}.isdisjoint(wg.read_responses(data_dir / "bfptrn.csv").items)
