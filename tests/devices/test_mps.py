"""What Apple's GPUs cannot do, with Torch's CPU passed off as one of them."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import wlcm_gpu as wg
from benchmarks import designs
from tests.support import Store, assert_same_fit, with_gaps
from wlcm_gpu._core.backends.torch import TorchBackend
from wlcm_gpu._core.place import to_host
from wlcm_gpu._kernels.arithmetic import product
from wlcm_gpu.nn import LatentClasses

FIRST_WRONG_DEPTH = 32_767


class Depths(TorchDispatchMode):
    """Notes the inner size of every matrix product."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ in ("mm", "bmm", "mv", "dot"):
            self.seen.append(args[0].shape[-1])
        return op(*args, **(kwargs or {}))


@pytest.fixture
def mps(monkeypatch):
    monkeypatch.setattr(TorchBackend, "device_kind", lambda *_: "mps")


@pytest.mark.parametrize("depth", [FIRST_WRONG_DEPTH, 70_001])
@pytest.mark.parametrize("problems", [1, 2])
def test_a_deep_product_is_made_in_pieces(mps, depth, problems):
    rng = np.random.default_rng(0)
    left, right = rng.integers(-3, 4, (2, 3, depth)), rng.integers(-3, 4, (problems, depth, 4))
    with Depths() as depths:
        found = product(torch.tensor(left).float(), torch.tensor(right).float())
    np.testing.assert_array_equal(found, left @ right)
    assert sum(depths.seen) == depth
    assert max(depths.seen) < FIRST_WRONG_DEPTH


def test_other_devices_make_it_whole():
    with Depths() as depths:
        product(torch.ones(1, 3, 70_001), torch.ones(1, 70_001, 4))
    assert depths.seen == [70_001]


@pytest.mark.parametrize("shape", [(33_000, 20), (40, 33_000)], ids=["tall", "wide"])
def test_fits_and_the_module_make_no_deep_product(mps, shape):
    host = wg.simulate("poisson", *shape, 2, 9, dtype="float32", random_state=0).responses
    x = torch.tensor(host)
    with Depths() as depths:
        for method in (wg.rmk, wg.sck):
            fit = method(x, 2, random_state=0)
            assert_same_fit(fit, method(host, 2, random_state=0), atol=1e-3)
        assert torch.equal(LatentClasses.from_fit(fit).predict(x), fit.labels)
    assert max(depths.seen) < FIRST_WRONG_DEPTH


@pytest.mark.filterwarnings("ignore:theta runs from", "ignore:BIC still falls")
def test_every_kernel_keeps_to_the_limit(mps, monkeypatch):
    """The limit is lowered below the numbers of rows and of items."""
    monkeypatch.setattr(TorchBackend, "deepest_product", lambda *_: 100)
    data, waves = designs.survey(600, 0), designs.panel(300, 0)
    wide = with_gaps(designs.mixed(300, 120, 0.3, 0).responses, 0.1)
    fit, seeded = wg.lca(data.responses, 3, n_init=0, random_state=0), {"random_state": 0}
    gapped = {"nan_policy": "omit", **seeded}

    def results(put):
        for method in ("two-step", "ml"):
            yield wg.covariates(put(data.responses), fit, put(data.x), method).se
        yield wg.outcomes(put(data.responses), fit, put(data.y)).se
        yield wg.standard_errors(put(data.responses), fit).theta
        yield wg.diagnostics(put(data.responses), fit).pairs / 100
        yield wg.bootstrap(put(data.responses), fit, 3, **seeded).theta_error
        yield wg.transitions(list(map(put, waves)), 2, n_init=0, **seeded).matrices
        yield wg.gom(put(wide), 3, **gapped).memberships
        yield wg.select_k(put(wide), max_k=3, **gapped).k

    with Depths() as depths:
        for found, expected in zip(results(torch.tensor), results(np.asarray), strict=True):
            np.testing.assert_allclose(to_host(found), expected, atol=1e-5)
    assert max(depths.seen) == 100


ON_MPS = {"device": "cpu", "library": "torch"}
SPARSE = {
    "sent there": lambda values: (scipy.sparse.csr_array(values), ON_MPS),
    "streamed there": lambda values: (Store(scipy.sparse.csr_array(values)), ON_MPS),
    "already there": lambda values: (torch.tensor(values).to_sparse_coo(), {}),
}


@pytest.mark.parametrize("source", SPARSE)
def test_sparse_rows_are_refused_before_any_work(mps, clear, source, monkeypatch):
    responses, options = SPARSE[source](clear.responses)
    fit = wg.sck(clear.responses, 3, random_state=0)
    for name in ("as_csr", "from_host"):
        monkeypatch.setattr(TorchBackend, name, lambda *_: pytest.fail("work has begun"))
    with pytest.raises(wg.InputError, match=r"no CSR products on MPS.*make them dense"):
        wg.sck(responses, 3, **options)
    with pytest.raises(wg.InputError, match="no CSR products on MPS"):
        fit.predict(responses, **options)
