import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import wlcm_gpu as wg
from tests.rows.problem import sorted_problem
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.monitor import Monitor

pytestmark = pytest.mark.full

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, processes=True, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_a_killed_worker_changes_nothing(client, method, monkeypatch):
    responses = sorted_problem().responses
    rows = da.from_array(responses, (2500, 25))
    calm = method(rows, 3, random_state=0)
    assert isinstance(calm.labels, da.Array)
    assert_same_fit(calm, method(responses, 3, random_state=0), atol=2e-3)

    client.wait_for_workers(2)
    victims, tick = [min(client.run(os.getpid).values())], Monitor.tick

    def kill_after_the_second_pass(monitor, over_responses):
        tick(monitor, over_responses)
        if monitor.passes == 2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Monitor, "tick", kill_after_the_second_pass)
    assert_same_fit(method(rows, 3, random_state=0), calm, atol=0)
    assert not victims


def test_gaps_a_batch_and_unknown_chunk_sizes(clear):
    options = {"nan_policy": "omit", "random_state": 0}
    with dask.config.set(scheduler="threads"):
        batch = np.stack([with_gaps(clear.responses, 0.2, seed) for seed in (0, 1)])
        fit = wg.sck(da.from_array(batch, (1, 250, 40)), 3, **options)
        assert_same_fit(fit, wg.sck(batch, 3, **options), atol=1e-3)
        rows = da.from_array(clear.responses, 250)
        kept = clear.responses[clear.responses[:, 0] > 0]
        assert_same_fit(wg.sck(rows[rows[:, 0] > 0], 3, **options), wg.sck(kept, 3, **options))


def test_a_fit_outlives_its_client_and_lost_chunks_are_named(client, clear):
    with Client(client.scheduler.address):
        rows = da.from_array(clear.responses, 200).persist()
        fit = wg.rmk(rows, 3, random_state=0)
    assert_same_fit(fit, wg.rmk(clear.responses, 3, random_state=0))
    with pytest.raises(wg.DeviceError, match="cluster that has been closed"):
        fit.predict(rows)
