"""Fits in other processes, which a signal ends."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import wlcm_gpu as wg
from tests.jobs.long_calls import call
from tests.jobs.stopping import counted
from tests.rows.test_sharded import LOOPBACK
from tests.support import python

pytestmark = pytest.mark.full
NEVER = 0


def process(name, checkpoint, result, stop, last_pass, *ranks):
    arguments = name, checkpoint, result, stop.name, last_pass, *ranks
    return python("-m", "tests.jobs.process", *arguments, env=LOOPBACK, check=False)


def assert_same_optimum(found, expected, own=slice(None)):
    if isinstance(expected, wg.Choice):
        assert found.k == expected.k
        np.testing.assert_allclose(found.table["bic"], expected.table["bic"], rtol=1e-12)
        return
    assert found.info.resumed
    assert found.info.passes < expected.info.passes
    np.testing.assert_array_equal(found.labels, expected.labels[own])
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "stop"),
    [
        *((name, signal.SIGKILL) for name in ("sck", "sck with gaps", "rmk", "lca", "select_k")),
        ("lca", signal.SIGTERM),
        ("rmk", signal.SIGINT),
    ],
)
def test_a_fit_that_a_signal_ends_resumes(name, stop, tmp_path):
    with counted() as whole:
        expected = call(name)
    path, result = tmp_path / "run.npz", tmp_path / "result.npz"
    stopped = process(name, path, result, stop, 3 * len(whole) // 4)
    assert stopped.returncode == -stop, stopped.stderr
    assert not result.exists()
    with counted() as rest:
        assert_same_optimum(call(name, checkpoint=path), expected)
    assert len(rest) < len(whole) * 0.6


@pytest.mark.parametrize(("name", "killed"), [("lca", 0), ("sck with gaps", 1)])
def test_two_ranks_resume_after_one_was_killed(name, killed, tmp_path):
    def on_ranks(run, checkpoint, last_pass=NEVER):
        def on_rank(rank):
            path = tmp_path / "absent" / "run.npz" if rank else tmp_path / checkpoint
            result, own = tmp_path / f"{run}{rank}.npz", last_pass if rank == killed else NEVER
            return process(name, path, result, signal.SIGKILL, own, rank, tmp_path / run)

        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(on_rank, range(2)))

    whole = on_ranks("whole", "other.npz")
    assert [one.returncode for one in whole] == [0, 0], whole[0].stderr
    stopped = on_ranks("stopped", "run.npz", 3 * int(whole[0].stdout) // 4)
    assert stopped[killed].returncode == -signal.SIGKILL
    assert "another rank died" in stopped[1 - killed].stderr
    resumed = on_ranks("resumed", "run.npz")
    for rank in range(2):
        assert resumed[rank].returncode == 0, resumed[rank].stderr
        assert "left the path" not in resumed[rank].stderr
        assert int(resumed[rank].stdout) < int(whole[rank].stdout) * 0.6
        assert_same_optimum(
            *(wg.load(tmp_path / f"{run}{rank}.npz") for run in ("resumed", "whole"))
        )
