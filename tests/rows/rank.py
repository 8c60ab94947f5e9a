"""One of three gloo ranks, started by test_sharded.py with its rank and a store's path."""

import datetime
import os
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import torch.distributed as dist

import wlcm_gpu as wg
from tests.rows.problem import N, assert_all_functions_agree, sorted_problem
from tests.support import means_by_class, stored_answers, with_gaps
from wlcm_gpu._core.monitor import Monitor
from wlcm_gpu._model.mixture.families import Kinds

rank, timeout = int(sys.argv[1]), datetime.timedelta(seconds=120)
dist.init_process_group("gloo", f"file://{sys.argv[2]}", timeout, world_size=3, rank=rank)
group, data = dist.group.WORLD, sorted_problem()

empty_first, class_each = (0, 0, 100, N), (0, 7000, N - 12, N)
for edges, kind in (
    (empty_first, torch.tensor),
    (class_each, scipy.sparse.csr_array),
    (class_each, np.array),
):
    own = slice(*edges[rank : rank + 2])
    assert_all_functions_agree(kind(data.responses[own]), own, group=group)
mine, holes = data.responses[own].astype(float), with_gaps(data.responses, 0.2)
fit = wg.sck(holes[own], 3, nan_policy="omit", group=group)
np.testing.assert_array_equal(fit.labels, data.labels[own])
for method, options in ((wg.sck, {}), (wg.rmk, {}), (wg.lca, {"family": "ratings"})):
    answers, options = stored_answers(holes[own]), options | {"random_state": 0}
    fit = method(answers, 3, absent="missing", group=group, **options)
    whole = method(holes, 3, nan_policy="omit", **options)
    np.testing.assert_array_equal(fit.labels, whole.labels[own])
    found = fit.expected(answers, at=([rank], [2 * rank]), group=group)
    np.testing.assert_allclose(found, whole.expected(holes[own])[rank, 2 * rank], atol=0.01)
    for rows in (slice(*empty_first[rank : rank + 2]), own):
        for kind in (stored_answers, torch.tensor, pd.DataFrame):
            found = whole.impute(kind(holes[rows]), absent="missing", group=group)
            np.testing.assert_allclose(found, whole.impute(holes)[rows])
table = pd.DataFrame(mine, columns=range(100, 140))
fit = wg.rmk(table.iloc[:, np.roll(np.arange(40), 7 * rank)], 3, group=group)
assert fit.items == tuple(map(str, table))
np.testing.assert_allclose(fit.theta, means_by_class(data.responses, data.labels))
kinds = Kinds(["measure"] * 5 + ["nominal"] + ["count"] * 34)
fit = wg.lca(mine, 3, family=kinds, variances="shared", random_state=0, group=group)
assert fit.family == ("normal",) * 5 + ("categorical",) + ("poisson",) * 34
np.testing.assert_array_equal(fit.labels, data.labels[own])
longer = np.tile(data.responses[own], (3, 1))  # only the last rank's shard is small
for method, options in ((wg.rmk, {}), (wg.lca, {"family": ["normal"] * 5 + ["poisson"] * 35})):
    fit = method(torch.tensor(longer), 3, random_state=0, group=group, **options)
    np.testing.assert_array_equal(fit.labels, np.tile(data.labels[own], 3))
    assert fit.info.kernel == "fused"
print("agreed")

bad = mine.copy()
bad[-1, 2] = np.nan if rank == 1 else 0
for rows, k, message in [
    (bad, 3, f"row {N - 13}, column 2"),
    (mine[0] if rank == 2 else mine, 3, "On rank 2.*1-D"),
    (mine[:, rank:], 3, "number of items"),
    (table.rename(columns={100: rank}), 3, "differ in the columns 0, 1"),
    (mine, 3 + rank, "differ in their options"),
]:
    with pytest.raises(ValueError, match=message):
        wg.sck(rows, k, group=group)
print("raised together", flush=True)

if rank == 1:
    Monitor.tick = lambda *_: os._exit(0)
with pytest.raises(wg.DeviceError, match="another rank died"):
    wg.sck(mine, 3, group=group)
print("outlived a rank", flush=True)
os._exit(0)  # a broken group cannot be shut down
