"""`wlcm-gpu fit` with a checkpoint, with progress, and on two ranks."""

import json
import socket
import types
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch.distributed as dist

import wlcm_gpu as wg
from tests.jobs.stopping import counted, stopped_after
from tests.rows.test_sharded import LOOPBACK
from tests.support import Store, python, with_gaps
from wlcm_gpu._cli import main, team
from wlcm_gpu._model.job import checkpoint_file
from wlcm_gpu._rows.ranges import row_range

DATA = wg.simulate("binomial", 601, 24, 3, 4, random_state=0)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(with_gaps(DATA.responses, 0.05)).add_prefix("q")
    table.assign(age=rng.normal(DATA.labels, 2), w=rng.uniform(0.5, 1.5, 601)).to_csv(
        "survey.csv", index=False
    )


def assert_same_tables(folder, expected):
    names = sorted(path.name for path in expected.iterdir())
    assert sorted(path.name for path in folder.iterdir()) == names
    for name in (name for name in names if name.endswith(".csv")):
        pd.testing.assert_frame_equal(
            pd.read_csv(folder / name), pd.read_csv(expected / name), atol=1e-5
        )


@pytest.mark.one_in(3)
@pytest.mark.parametrize("how", [["--refine"], ["--method", "lca"]])
def test_one_checkpoint_holds_the_choice_the_fit_and_the_refinement(how, tmp_path, capsys):
    def fit(name, *more):
        flags = "--items", "q*", "--max-k", "4", "--no-report", *how, *more
        return main(["fit", "survey.csv", *flags, "--checkpoint", f"{name}.npz", "--out", name])

    with counted() as whole:
        assert fit("whole") == 0
    with stopped_after(len(whole) // 2):
        assert fit("run") == 130
    with stopped_after(len(whole) // 2):
        fit("run")
    with counted() as rest:
        assert fit("run") == 0
    assert len(rest) < len(whole) / 10
    assert_same_tables(tmp_path / "run", tmp_path / "whole")
    assert wg.load("run/model.npz").info.resumed
    assert "left the path" not in capsys.readouterr().err

    stored = (tmp_path / "run.npz").read_bytes()
    for change in (["--seed", "1"], ["-k", "3"], ["--exclude", "q3"], ["--max-iter", "77"]):
        assert fit("run", *change) == 1
        assert "error: The checkpoint" in capsys.readouterr().err
    assert (tmp_path / "run.npz").read_bytes() == stored


def test_progress_writes_plain_lines_beside_the_result(capsys):
    assert main(["fit", "survey.csv", "--items", "q*", "-k", "3", "--progress", "--json"]) == 0
    shown = capsys.readouterr()
    assert json.loads(shown.out)["n_clusters"] == 3
    assert "inertia" in shown.err
    assert "\r" not in shown.err


def test_a_range_of_a_store_reads_only_its_own_rows():
    read = []
    own = row_range(Store(DATA.responses, read.append), range(200, 450))
    assert not read
    fit, expected = (wg.rmk(rows, 3, random_state=0) for rows in (own, DATA.responses[200:450]))
    np.testing.assert_array_equal(fit.labels, expected.labels)
    assert (min(one.start for one in read), max(one.stop for one in read)) == (200, 450)


def rank_of(rank, size, told):
    """One of a team, whose exchanges give it all that has been `told` so far."""

    def exchange(work):
        told.append(work()[1])
        return None, told

    group = types.SimpleNamespace(rank=rank, exchange=exchange)
    with mock.patch("wlcm_gpu._rows.group.Group", return_value=group):
        return team._Ranks(types.SimpleNamespace(size=lambda: size))


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, Store])
def test_the_shares_make_up_the_rows(store):
    values = store(DATA.responses)
    shares = [rank_of(rank, 7, []).share(values)[:] for rank in range(7)]
    assert {share.shape[0] for share in shares} == {85, 86}
    joined = scipy.sparse.vstack([scipy.sparse.csr_array(share) for share in shares])
    np.testing.assert_array_equal(joined.toarray(), DATA.responses)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, Store])
def test_ranks_may_differ_only_in_what_is_their_own(store):
    def check(rows=DATA.responses, **flags):
        told, usual = [], {"file": "a.npy", "device": "cuda:0", "max_k": 12}
        rank_of(0, 2, told).check_same_job(Namespace(**usual), store(DATA.responses))
        rank_of(1, 2, told).check_same_job(Namespace(**usual | flags), store(rows))

    check(file="copy.npy", device="cuda:1")
    with pytest.raises(wg.InputError, match="differ in their max-k"):
        check(max_k=5)
    for other in (DATA.responses[1:], DATA.responses[::-1]):
        with pytest.raises(wg.InputError, match="differ in their answers"):
            check(other)


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    ranks = rank_of(3, 4, [])
    assert [ranks.device(one) for one in ("cuda", "cuda:1", None)] == ["cuda:3", "cuda:1", None]
    assert team.Team().device("cuda") == "cuda"


def test_the_checkpoint_may_lie_among_the_results_but_not_in_their_way(tmp_path, capsys):
    fit = ["fit", "survey.csv", "--items", "q*", "-k", "3", "--no-report", "--out", "new/results"]
    for path in ("new", "new/results", "new/results/model.npz"):
        assert main([*fit, "--checkpoint", path]) == 1
        assert "--out needs the path" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
    assert main([*fit, "--checkpoint", "new/results/run.npz"]) == 0
    assert main([*fit, "--checkpoint", "new/results/run.npz"]) == 0
    assert wg.load("new/results/model.npz").info.resumed


@pytest.mark.full
@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        ("wlcm_gpu", "dense.h5 -k 3 --refine"),
        (
            "tests.jobs.tidy_rank",
            "survey.csv --items q* --method lca --max-k 4 --weights w --covariates age "
            "--bootstrap 5",
        ),
    ],
)
def test_under_torchrun_one_rank_writes_what_one_process_does(module, arguments, tmp_path, capsys):
    with h5py.File("dense.h5", "w") as file:
        file["answers"] = DATA.responses
    fit = ["fit", *arguments.split(), "--no-report", "--json", "--checkpoint", "run.npz"]
    launch = "-m", "tests.jobs.torchrun", "--nproc-per-node=2", "-m", module
    done = python(*launch, *fit, "--out", "both", "--progress", env=LOOPBACK)
    both = json.loads(done.stdout)  # which a second copy would spoil
    assert done.stderr.count("Wrote labels.csv") == 1
    assert done.stderr.count("fingerprint") == len(checkpoint_file.read(tmp_path / "run.npz"))

    (tmp_path / "run.npz").unlink()
    assert main([*fit, "--out", "alone"]) == 0
    alone = json.loads(capsys.readouterr().out)
    assert (both["n_subjects"], both["steps"]) == (601, alone["steps"])
    assert_same_tables(tmp_path / "both", tmp_path / "alone")


def on_two_ranks(*commands):
    """As torchrun starts them, but with a command for each, and each left to end by itself."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port, handle = server.getsockname()[1], server.detach()
    store = dist.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=handle)
    env = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port)}
    env |= {"WORLD_SIZE": "2", "TORCHELASTIC_USE_AGENT_STORE": "True"}

    def run(rank):
        own = env | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
        return python("-m", "wlcm_gpu", "fit", *commands[rank].split(), env=own, check=False)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


@pytest.mark.full
def test_ranks_that_are_each_given_a_shard_all_end(tmp_path):
    np.save("first.npy", DATA.responses[:300])
    np.save("second.npy", DATA.responses[300:600])
    for done in on_two_ranks("first.npy --out both", "second.npy --out both"):
        assert done.returncode == 1
        assert "error: The ranks differ in their answers" in done.stderr
    assert not (tmp_path / "both").exists()
