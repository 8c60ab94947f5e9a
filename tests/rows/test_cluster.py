import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

import wlcm_gpu as wg
from tests.rows.problem import sorted_problem
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.monitor import Monitor
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._kernels import products
from wlcm_gpu._rows.cluster import DaskStorage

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


def held_bytes(client):
    return sum(client.nbytes(summary=False).values())


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_the_cluster_knows_the_size_of_what_is_kept(client, layout):
    chunks = da.ones((20_000, 40), chunks=(5000, 40)).map_blocks(layout)
    rows = Rows.of(DaskStorage.of(chunks), {}, Monitor(False, True))
    kept = rows.scan(products.project, np.ones((1, 30, 40))).rows
    assert held_bytes(client) >= 20_000 * 30 * 8
    thinned = rows.thin(2)
    assert thinned.scan(products.gram).total[0, 0, 0] == 10_000
    assert held_bytes(client) >= 20_000 * 30 * 8 + 10_000 * 40 * 8
    assert (kept.on_host() == 40).all()


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_spilling_after_every_pass_changes_nothing(client, method, layout, monkeypatch):
    def spill(dask_worker):
        while dask_worker.data.fast:
            assert dask_worker.data.evict() >= 0
        return dask_worker.data.spilled_total.memory

    def spill_after_a_pass(monitor, over_responses):
        tick(monitor, over_responses)
        spilled.append(sum(client.run(spill).values()))

    data, spilled, tick = sorted_problem(), [], Monitor.tick
    rows = da.from_array(data.responses, (2500, 40)).map_blocks(layout)
    calm = method(rows, 3, random_state=0)
    monkeypatch.setattr(Monitor, "tick", spill_after_a_pass)
    assert_same_fit(method(rows, 3, random_state=0), calm, atol=0)
    assert max(spilled) >= 4 * len(data.labels)
