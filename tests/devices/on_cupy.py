"""Whole fits on the real CuPy, over `host_cuda`. It needs a process of its own, and g++:

    pytest --disable-plugin-autoload tests/devices/on_cupy.py

All data lie on the second device while the first is the current one.
"""

from tests.devices import host_cuda

host_cuda.install()

import pickle

import cupy
import cupyx.scipy.sparse
import dask.array
import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.devices.host_cuda.runtime import CUDA
from tests.devices.ptx import stand_in
from tests.support import assert_same_fit, stored_answers, with_gaps
from wlcm_gpu._core.csr import Transposition
from wlcm_gpu._core.place import Place, as_csr, to_host
from wlcm_gpu._kernels.operand import Sparse
from wlcm_gpu._rows import blocks, cluster, streamed
from wlcm_gpu._rows.upload import uploader

stand_in.behind_cupy()

DATA = wg.simulate("poisson", 150, 14, 3, 9, random_state=0)
WEIGHTS = np.arange(150) % 3 + 0.5
METHODS = pytest.mark.parametrize("method", [wg.sck, wg.rmk])


def upload(values):
    with cupy.cuda.Device(1):
        if scipy.sparse.issparse(values):
            return cupyx.scipy.sparse.csr_matrix(values)
        return cupy.asarray(values)


def assert_close(found, expected):
    np.testing.assert_allclose(to_host(found), expected, rtol=1e-4, atol=1e-6)


@pytest.fixture(params=["dense", "sparse", "gaps", "absent", "weights"])
def case(request):
    """Responses on the host, and the options that they need."""
    return {
        "dense": (DATA.responses, {}),
        "sparse": (scipy.sparse.csr_matrix(DATA.responses), {}),
        "gaps": (with_gaps(DATA.responses, 0.1), {"nan_policy": "omit"}),
        "absent": (stored_answers(with_gaps(DATA.responses, 0.1)), {"absent": "missing"}),
        "weights": (DATA.responses, {"sample_weight": WEIGHTS, "sampling_weights": True}),
    }[request.param]


def test_the_devices_have_no_peer_access():
    with pytest.raises(ValueError, match="device"):
        upload(np.ones(2)) + 1


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_a_fit_and_what_follows_it(case, method, tmp_path):
    (host, options), responses = case, upload(case[0])
    fit, expected = (method(r, 3, random_state=0, **options) for r in (responses, host))
    assert (fit.info.device, fit.labels.device.id) == ("cupy cuda:1", 1)
    assert_same_fit(fit, expected)
    fit.save(tmp_path / "fit.npz")
    assert_close(wg.load(tmp_path / "fit.npz").predict(responses), expected.labels)
    if method is wg.lca:
        assert_close(fit.predict_proba(responses), expected.predict_proba(host))
    else:
        assert_close(fit.distances(responses), expected.distances(host))
    found, spread = (
        wg.bootstrap(r, f, 3, random_state=0, **options)
        for r, f in ((responses, fit), (host, expected))
    )
    assert_close(found.theta_error, spread.theta_error)
    assert_close(found.stability, spread.stability)
    assert CUDA.device() == 0


def test_ratings_and_what_they_expect():
    host, cells = stored_answers(with_gaps(DATA.responses, 0.3)), np.array([[0, 149], [13, 2]])
    options = {"family": "ratings", "absent": "missing", "n_init": 0, "random_state": 0}
    fit, expected = (wg.lca(r, 3, **options) for r in (upload(host), host))
    assert_same_fit(fit, expected)
    assert_close(fit.expected(upload(host)), expected.expected(host))
    found = fit.expected(upload(host), at=tuple(map(upload, cells)))
    assert_close(found, expected.expected(host, at=tuple(cells)))


def test_gaps_are_filled():
    holes = with_gaps(np.minimum(DATA.responses, 3), 0.3)
    fit = wg.lca(holes, 3, family="categorical", nan_policy="omit", n_init=0, random_state=0)
    for host in (holes, stored_answers(holes)):
        for likeliest in (False, True):
            found = fit.impute(upload(host), likeliest=likeliest, absent="missing")
            assert_close(found, fit.impute(holes, likeliest=likeliest))


def test_waves_are_scored_filled_and_drawn():
    host = [with_gaps(DATA.responses, 0.3, seed) for seed in range(2)]
    waves, options = list(map(upload, host)), {"family": "poisson", "nan_policy": "omit"}
    found, expected = (
        wg.transitions(w, 3, n_init=0, random_state=0, **options) for w in (waves, host)
    )
    assert_close(found.log_prob(waves), expected.log_prob(host))
    assert_close(found.expected(waves)[1], expected.expected(host)[1])
    assert_close(found.impute(waves)[1], expected.impute(host)[1])
    assert Place.of(found.sample(3).responses[1]) == Place.of(waves[1])


def test_the_other_functions(case):
    (host, options), responses = case, upload(case[0])
    fit = wg.sck(host, 3, random_state=0, **options)
    assert_close(fit.embed(responses), fit.embed(host))
    assert_same_fit(*(wg.refine(r, fit, "normal", **options) for r in (responses, host)))
    found, expected = (
        wg.select_k(r, max_k=3, random_state=0, **options) for r in (responses, host)
    )
    assert_close(found.table["edge_ratio"], expected.table["edge_ratio"])


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_the_single_steps(layout):
    host = wg.simulate("poisson", 300, 700, 3, 1, random_state=0).responses  # Krylov's route
    responses = upload(layout(host))
    assert_close(wg.top_svd(responses, 3).S, np.linalg.svdvals(host)[:3])
    labels = wg.kmeans(responses, 3, random_state=0).labels
    assert wg.metrics.hamming_error(labels, wg.kmeans(host, 3, random_state=0).labels) == 0
    assert_close(wg.class_means(responses, labels, 3), wg.class_means(host, to_host(labels), 3))


@METHODS
@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_a_batch_in_a_narrow_dtype(method, dtype):
    host = np.stack([DATA.responses, DATA.responses[::-1]]).astype(dtype)
    assert_same_fit(method(upload(host), 3, random_state=0), method(host, 3, random_state=0))


@METHODS
def test_enough_rows_for_a_sample(method):
    host = wg.simulate("poisson", 7_000, 40, 3, 6, random_state=0).responses
    assert_same_fit(method(upload(host), 3, random_state=0), method(host, 3, random_state=0))


@METHODS
def test_streamed_copies_overlap_the_work(method, monkeypatch):
    monkeypatch.setattr(streamed, "READ_BYTES", 2_000)
    monkeypatch.setattr(CUDA, "free_bytes", -(2**40))
    monkeypatch.setattr(CUDA, "waits", [])
    fit = method(DATA.responses, 3, random_state=0, device="cuda:1", library="cupy")
    assert_same_fit(fit, method(DATA.responses, 3, random_state=0))
    assert np.mean(np.array(CUDA.waits) > 0) > 0.8  # all but the first of a pass


@METHODS
def test_chunks_and_blocks(method):
    expected, responses = method(DATA.responses, 3, random_state=0), upload(DATA.responses)
    chunks = dask.array.from_array(responses, chunks=(60, -1), asarray=False, name=False)
    with dask.config.set(scheduler="synchronous"):
        fit = method(chunks, 3, random_state=0)
        np.testing.assert_array_equal(np.asarray(fit.labels), expected.labels)
    assert_same_fit(method(wg.blocks([responses[:7], responses[7:]]), 3, random_state=0), expected)


def test_simulate():
    data = wg.simulate("poisson", 150, 14, 3, 9, random_state=0, device="cuda:1", library="cupy")
    assert data.responses.device.id == 1
    assert_close(data.responses, DATA.responses)


@pytest.mark.filterwarnings("ignore:theta runs from")
def test_covariates_outcomes_transitions_and_grades(case):
    (host, options), other = case, np.random.default_rng(0).normal(DATA.labels)

    def results(responses):
        fit = wg.lca(responses, 3, random_state=0, **options)
        yield wg.covariates(responses, fit, other, "ml", **options).se
        yield wg.outcomes(responses, fit, other, **options).se
        yield wg.standard_errors(responses, fit, **options).theta
        yield wg.diagnostics(responses, fit, **options).classification
        yield wg.covariates(responses, fit, other, "one-step", **options).se
        yield wg.transitions([responses] * 2, 3, n_init=0, random_state=0, **options).theta
        yield wg.gom(responses, 3, random_state=0, **options).memberships

    for found, expected in zip(results(upload(host)), results(host), strict=True):
        assert_close(found, expected)


def test_free_memory_is_that_of_the_allocator_in_use():
    place, pool = Place.of(upload(np.ones(1))), cupy.cuda.MemoryPool()
    with cupy.cuda.Device(1), cupy.cuda.using_allocator(pool.malloc):
        held, _ = cupy.empty(2**12, "uint8"), cupy.empty(2**14, "uint8").size
        assert place.free_bytes == CUDA.free_bytes + 2**14
        pool.set_limit(2**16)
    with cupy.cuda.using_allocator(pool.malloc):
        assert place.free_bytes == 2**16 - held.nbytes
        with pytest.raises(wg.DeviceError, match="raise any limit"), place.active():
            cupy.empty(2**16, "uint8")
    upload(np.ones(2**12))  # the default pool keeps this, which is of no use to another allocator
    with cupy.cuda.using_allocator(lambda size: pool.malloc(size)):
        assert place.free_bytes == CUDA.free_bytes


def test_only_a_full_device_is_called_so():
    place = Place.of(upload(np.ones(1)))
    with pytest.raises(MemoryError), place.active():
        np.empty(2**60, np.uint8)
    with pytest.raises(wg.DeviceError, match="ran out of memory") as caught, place.active():
        raise cupy.cuda.runtime.CUDARuntimeError(2)
    assert "cudaErrorMemoryAllocation" in str(caught.value.__cause__)


def refilling(values, height=7):
    buffer = np.empty((height, values.shape[1]))
    for start in range(0, len(values), height):
        batch = values[start : start + height]
        buffer[: len(batch)] = batch
        yield buffer[: len(batch)]


LOADERS = {
    "one buffer": lambda values: lambda: refilling(values),
    "one shot": lambda values: map(upload, np.array_split(values, 20)),
    "both sides": lambda values: [values[:3], upload(values[3:9]), values[9:]],
}


@pytest.mark.parametrize("loader", LOADERS)
def test_a_loaders_copies_overlap_the_work(loader, monkeypatch):
    monkeypatch.setattr(blocks, "_JOINED_VALUES", 14 * 20)
    rows = wg.blocks(LOADERS[loader](DATA.responses))
    monkeypatch.setattr(CUDA, "waits", [])
    fit = wg.sck(rows, 3, random_state=0, device="cuda:1", library="cupy")
    assert_same_fit(fit, wg.sck(DATA.responses, 3, random_state=0))
    assert isinstance(fit.labels, cupy.ndarray) == (loader == "one shot")
    pieces = 9 if loader == "both sides" else 8
    assert len(CUDA.waits) == pieces * (fit.info.passes - 1)  # counting the rows uploads none
    assert (np.reshape(CUDA.waits, (-1, pieces))[:, 3:] > 0).all()  # once work is queued


def test_uploads_of_any_sizes_and_dtypes():
    sent = [np.arange(n, dtype=t) for n, t in zip((3, 2, 900, 5, 9000, 4), "bbbfdd", strict=True)]
    place = Place.of(upload(np.ones(1)))
    with place.active():
        arrived = list(map(uploader(place), sent))
    for found, expected in zip(arrived, sent, strict=True):
        np.testing.assert_array_equal(found.get(), expected, strict=True)


@pytest.mark.parametrize("index", ["int32", "int64"])
@pytest.mark.parametrize("keeps_transpose", [False, True])
def test_a_sparse_block_downloads_nothing(index, keeps_transpose):
    host = DATA.responses * (np.arange(150) % 4 > 0)[:, None]  # with empty rows
    csr, ones = as_csr(upload(scipy.sparse.csr_matrix(host))), upload(np.ones((1, 2, 150)))
    place = Place.of(ones)
    with place.active():
        csr = csr._replace(indices=csr.indices.astype(index), indptr=csr.indptr.astype(index))
        x = Sparse(csr._replace(kept=Transposition() if keeps_transpose else None), place)
        before = CUDA.downloads
        found = x.times(ones[..., :14]), x.summed(ones), x.as_dense().values
        assert CUDA.downloads == before
    for values, expected in zip(found, (host.sum(1), host.sum(0), host[0]), strict=True):
        assert_close(values[0, 0], expected)
    assert_close(found[2][0], host)
    assert CUDA.downloads > before


@pytest.mark.parametrize("sent_by_block", [False, True])
def test_unsorted_entries_and_indicators_reach_cusparse_in_order(sent_by_block, monkeypatch):
    """The stand-in for its product checks that a matrix is as canonical as it claims."""
    host = np.minimum(DATA.responses // 3, 2)
    columns, indptr = np.tile(np.arange(14)[::-1], 150), np.arange(151) * 14
    backwards = scipy.sparse.csr_matrix((host[:, ::-1].ravel(), columns, indptr))
    monkeypatch.setattr(CUDA, "free_bytes", -(2**40) if sent_by_block else CUDA.free_bytes)
    options = {"family": "categorical", "random_state": 0}
    fit = wg.lca(backwards, 2, device="cuda:1", library="cupy", **options)
    assert fit.bic == pytest.approx(wg.lca(host, 2, **options).bic)


def test_kept_rows_that_a_spill_brings_back_on_another_device(monkeypatch):
    def spilled(*args):
        return pickle.loads(pickle.dumps(scan_part(*args)))  # on the current device, the first

    scan_part, responses = cluster._scan_part, upload(DATA.responses)
    monkeypatch.setattr(cluster, "_scan_part", spilled)
    chunks = dask.array.from_array(responses, chunks=(60, -1), asarray=False, name=False)
    with dask.config.set(scheduler="synchronous"):
        assert_same_fit(*(wg.sck(r, 3, random_state=0) for r in (chunks, DATA.responses)))
