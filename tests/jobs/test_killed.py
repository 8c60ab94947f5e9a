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


def assert_same_optimum(found, expected):
    if isinstance(expected, wg.Choice):
        assert found.k == expected.k
        np.testing.assert_allclose(found.table["bic"], expected.table["bic"], rtol=1e-12)
        return
    assert found.info.resumed
    assert found.info.passes < expected.info.passes
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "stop"),
    [
        *((name, signal.SIGKILL) for name in ("sck", "lca of sparse ratings", "select_k")),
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


def test_two_ranks_resume_after_the_one_that_saves_was_killed(tmp_path):
    def on_ranks(run, last_pass=NEVER):
        """Only the first rank can reach the checkpoint's folder."""

        def on_rank(rank):
            path = tmp_path / ("absent/run.npz" if rank else "run.npz")
            result, own = tmp_path / f"{rank}.npz", NEVER if rank else last_pass
            return process("lca", path, result, signal.SIGKILL, own, rank, tmp_path / run)

        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(on_rank, range(2)))

    with counted() as whole:
        alone = call("lca")
    killed, survivor = on_ranks("stopped", 3 * len(whole) // 4)
    assert killed.returncode == -signal.SIGKILL
    assert "another rank died" in survivor.stderr
    for rank, resumed in enumerate(on_ranks("resumed")):
        assert resumed.returncode == 0, resumed.stderr
        assert "left the path" not in resumed.stderr
        rest, afresh = map(int, resumed.stdout.split())
        assert rest < afresh * 0.6
        found = wg.load(tmp_path / f"{rank}.npz")
        assert_same_optimum(found, wg.load(tmp_path / f"afresh-{rank}.npz"))
        assert found.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-3)
