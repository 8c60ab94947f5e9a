"""One of three gloo ranks that count what a pass sends. Arguments: the rank, a store's path, and
"cpu" or "simulated". On the simulated device the group passes for one that has only NCCL.
"""

import datetime
import sys
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import wlcm_gpu as wg
from benchmarks.workloads import ratings
from tests.devices import counted
from tests.devices.simulated import DEVICE, NAME, simulate
from tests.ranks import leave
from wlcm_gpu._core.backends.torch import TorchBackend
from wlcm_gpu._core.monitor import Monitor
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels import cells, fallback, products
from wlcm_gpu._kernels.results import Total
from wlcm_gpu._rows.group import Group
from wlcm_gpu._rows.opening import open_local
from wlcm_gpu._rows.sharded import ShardedStorage
from wlcm_gpu._solvers import sampling

rank, timeout = int(sys.argv[1]), datetime.timedelta(seconds=120)
dist.init_process_group("gloo", f"file://{sys.argv[2]}", timeout, world_size=3, rank=rank)
on_device, calls = sys.argv[3] == "simulated", Counter()
data = wg.simulate("poisson", 900, 12, 3, 6, random_state=0)
whole = data.responses.astype(float)


def held(value):
    """What gloo can take. As with NCCL, a tensor on the host is an error."""
    if isinstance(value, list):
        return list(map(held, value))
    return value.held if on_device else value


def count(name, convert):
    collective = getattr(dist, name)

    def counting(*args, group):
        calls[name] += 1
        return collective(*map(convert, args), group=group)

    setattr(dist, name, counting)


count("all_gather_object", lambda value: value)
count("all_gather", held)
count("all_reduce", held)
if on_device:
    dist.get_backend_config = lambda _: f"{NAME}:nccl"


def shard(heights):
    values = torch.tensor(np.split(whole, np.cumsum(heights))[rank])
    return values.to(DEVICE) if on_device else values


def sharded(heights):
    storage = ShardedStorage(open_local(shard(heights)), Group(dist.group.WORLD), heights)
    return Rows.of(storage, {}, Monitor())


def check_a_pass(heights):
    rows = sharded(heights)
    first = rows.scan(products.gram).total
    np.testing.assert_array_equal(first[0], whole.T @ whole)
    assert calls.pop("all_gather_object", 0) == (0 in heights)
    calls.clear()
    with simulate() as ledger:
        np.testing.assert_array_equal(rows.scan(products.gram).total, first)
    assert calls == {"all_gather": 1, "all_reduce": 1}
    if on_device and heights[rank]:
        assert ledger.uploaded == 0
        assert ledger.syncs == {"download": 2}  # the marks, and the total
    for _ in range(2):  # these values must never be taken from an earlier pass
        found = rows.scan(cells.extremes)
        assert found.high.max() == whole.max()
    calls.clear()


def fails_on_the_last(block):
    if rank == 2:
        raise ZeroDivisionError("planted")
    return products.gram(block)


def differs_on_the_last(block):
    return Total(block.zeros(1, 2 + (rank == 2)))


def check_errors(heights):
    rows = sharded(heights)
    for _ in range(2):
        with pytest.raises(wg.DeviceError, match="On rank 2: planted"):
            rows.scan(fails_on_the_last)
        with pytest.raises(wg.InputError, match="different steps"):
            rows.scan(differs_on_the_last)
        np.testing.assert_array_equal(rows.scan(products.gram).total[0], whole.T @ whole)


def check_a_fit(heights):
    options = {"family": "poisson", "n_init": 0, "random_state": 0}
    fits = [wg.lca(shard(heights), 3, group=dist.group.WORLD, **options) for _ in range(2)]
    assert fits[0].bic == pytest.approx(wg.lca(whole, 3, **options).bic, rel=1e-8)
    thetas = [None] * 3
    dist.all_gather_object(thetas, [to_host(f.theta).tobytes() for f in fits], group=None)
    assert len({theta for pair in thetas for theta in pair}) == 1


def check_a_cpu_among_devices():
    """Only a device would take float32 steps, so none may."""
    narrow, options = whole.astype("float32"), {"family": "poisson", "n_init": 0, "random_state": 0}
    own = torch.tensor(np.split(narrow, 3)[rank])
    with using(Tuning().replace({"em.float32_from": 0})):
        alike = wg.lca(own.to(DEVICE), 3, group=dist.group.WORLD, **options)
        mixed = wg.lca(own.to(DEVICE) if rank else own, 3, group=dist.group.WORLD, **options)
    assert ["float32 steps" in fit.info.shortcuts for fit in (alike, mixed)] == [True, False]
    assert alike.bic == pytest.approx(mixed.bic, rel=1e-8)


def check_tf32_on_one_rank():
    narrow = np.split(whole.astype("float32"), 3)[rank]
    with (
        mock.patch.object(TorchBackend, "rounds_float32", return_value=rank == 1),
        warnings.catch_warnings(action="ignore"),
    ):
        fit = wg.sck(torch.tensor(narrow).to(DEVICE), 3, group=dist.group.WORLD)
    assert fit.info.dtype == "float64"


def check_a_kernel_that_fails_on_one_ranks_sample():
    many, start = ratings(18_000, 6, 3, spread=0.9), counted._CountingLauncher.start

    def failing(launcher, kernel, *args):
        if rank == 0 and kernel.name == "advance":  # which only a burst on a sample launches
            raise RuntimeError("planted")
        start(launcher, kernel, *args)

    own = torch.tensor(np.split(many, 3)[rank]).to(DEVICE)
    with (
        counted.fused_kernels(),
        mock.patch.object(counted._CountingLauncher, "start", failing),
        mock.patch.object(sampling, "_SMALL", 0),
        mock.patch.object(fallback, "_gpu_faults", []),
        pytest.warns(RuntimeWarning, match="On rank 0.*planted"),
    ):
        fit = wg.rmk(own, 3, random_state=0, group=dist.group.WORLD)
    assert fit.info.kernel == "portable"
    expected = wg.rmk(many, 3, random_state=0)
    assert fit.info.objective == pytest.approx(expected.info.objective, rel=1e-5)


with simulate():
    if not on_device:  # gloo serves both kinds of rank
        check_a_cpu_among_devices()
        check_tf32_on_one_rank()
        check_a_kernel_that_fails_on_one_ranks_sample()
    for heights in ([300, 500, 100], [0, 800, 100]):
        calls.clear()
        check_a_pass(heights)
        check_errors(heights)
        check_a_fit(heights)
print("counted")
leave()
