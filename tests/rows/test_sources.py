"""Sparse, streamed and Dask rows give the fit of the same rows in memory."""

import os
import signal
import threading
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import torch
import zarr

import wlcm_gpu as wg
from tests.rows.problem import assert_all_functions_agree, sorted_problem
from tests.support import Store, assert_same_fit
from wlcm_gpu._rows import streamed, streamed_sparse
from wlcm_gpu._rows.upload import PinnedUploader

pytestmark = pytest.mark.one_in(2)


def mapped(responses, folder):
    np.save(folder / "r.npy", responses)
    return np.load(folder / "r.npy", mmap_mode="r")


SOURCES = {
    "memmap": mapped,
    "zarr": lambda r, folder: zarr.create_array(folder / "r.zarr", data=r, chunks=(3000, 16)),
    "hdf5": lambda r, folder: h5py.File(folder / "r.h5", "w").create_dataset("r", data=r),
    "csr": lambda r, _: scipy.sparse.csr_array(r),
    "sparse store": lambda r, _: Store(scipy.sparse.csr_matrix(r)),
    "torch csr": lambda r, _: torch.tensor(r).to_sparse_csr(),
    "dask": lambda r, _: da.from_array(r, ((1, 7000, 0, 4999), (15, 25))),
    "dask csr": lambda r, _: da.from_array(r, (5000, -1)).map_blocks(scipy.sparse.csr_array),
}


@pytest.mark.one_in(3)
@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("source", SOURCES)
def test_every_function_takes_every_source(source, tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "READ_BYTES", 2**17)
    monkeypatch.setattr(streamed_sparse, "READ_BYTES", 2**19)
    assert_all_functions_agree(SOURCES[source](sorted_problem().responses, tmp_path))


@pytest.mark.parametrize("source", ["memmap", "csr", "dask"])
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_the_fused_kernels_on_many_items(source, method, tmp_path):
    responses = wg.simulate("poisson", 12_000, 900, 4, 1, dtype="float32", random_state=0).responses
    rows = (
        da.from_array(responses, 5000) if source == "dask" else SOURCES[source](responses, tmp_path)
    )
    fit = method(rows, 4, random_state=0)
    assert fit.info.kernel == "fused"
    assert_same_fit(fit, method(responses, 4, random_state=0), atol=1e-3)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning", "ignore:Sparse")
def test_every_sparse_format(clear):
    expected, tensor = wg.sck(clear.responses, 3, random_state=0), torch.tensor(clear.responses)
    forms = [
        getattr(scipy.sparse, f"{form}_{kind}")(clear.responses)
        for form in ("coo", "csr", "csc", "bsr", "lil", "dok", "dia")
        for kind in ("array", "matrix")
    ]
    for matrix in (*forms, tensor.to_sparse_coo(), tensor.to_sparse_csc()):
        assert_same_fit(wg.sck(matrix, 3, random_state=0), expected)


def test_scipy_sparse_rows_computed_through_torch(clear):
    matrix = scipy.sparse.csr_array(clear.responses)
    fit = wg.sck(matrix, 3, random_state=0, device="cpu", library="torch")
    assert_same_fit(fit, wg.sck(clear.responses, 3))


@pytest.mark.parametrize("xp", ["cupy-cuda"], indirect=True)
def test_cupy_sparse_matrices_on_a_gpu(xp, clear):
    import cupyx.scipy.sparse

    matrix = cupyx.scipy.sparse.coo_matrix(xp.put(clear.responses))
    assert_same_fit(wg.sck(matrix, 3, random_state=0), wg.sck(clear.responses, 3))


@pytest.mark.parametrize("kernel", ["portable", "fused"])
def test_duplicate_and_unsorted_entries_are_summed_in_a_copy(clear, kernel):
    values = np.tile((clear.responses * 25).astype(np.int8)[:, ::-1], 2)  # their sums overflow int8
    columns = np.tile(np.arange(60)[::-1], 1200)
    matrix = scipy.sparse.csr_array((values.ravel(), columns, np.arange(601) * 120), (600, 60))
    fit = wg.rmk(matrix, 3, random_state=0, kernel=kernel)
    assert_same_fit(fit, wg.rmk(clear.responses * 50, 3, random_state=0), atol=1e-2)
    np.testing.assert_array_equal(matrix.data, values.ravel())
    np.testing.assert_array_equal(matrix.indices, np.tile(np.arange(60)[::-1], 1200))


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_sparse_rows_are_never_made_dense(method):
    rng, labels = np.random.default_rng(0), np.arange(40_000) % 2
    columns = np.hstack([labels[:, None] * 8 + np.arange(8), rng.integers(16, 40_000, (40_000, 1))])
    parts = np.ones(columns.size, np.float32), columns.ravel(), np.arange(40_001) * 9
    matrix = scipy.sparse.csr_array(parts, (40_000, 40_000))
    tracemalloc.start()
    fit = method(matrix, 2, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(fit.labels, labels)
    assert peak < 40_000**2 / 10


def test_a_bad_sparse_entry_is_named(clear):
    responses = clear.responses.copy()
    responses[590, 3] = np.inf
    for rows in (scipy.sparse.csr_array(responses), da.from_array(responses, 100)):
        with pytest.raises(ValueError, match="row 590, column 3"):
            wg.sck(rows, 3)


def test_blocks_are_small_and_read_ahead_on_another_thread(clear, monkeypatch):
    monkeypatch.setattr(streamed, "READ_BYTES", 100 * 60 * 4)
    reads = []
    store = Store(
        clear.responses, lambda r: reads.append((r.stop - r.start, threading.get_ident()))
    )
    fit = wg.sck(store, 3, random_state=0)
    assert max(height for height, _ in reads) == 100
    assert sum(thread != threading.get_ident() for _, thread in reads) == 6 * fit.info.passes


def test_ctrl_c_stops_within_a_block_or_two(clear, monkeypatch):
    monkeypatch.setattr(streamed, "READ_BYTES", 10 * 60 * 4)
    passing = []

    def interrupt(rows):
        if threading.current_thread() is not threading.main_thread():
            passing.append(rows)
            if len(passing) == 5:
                os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            wg.sck(Store(clear.responses, interrupt), 3)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(passing) <= 7


def test_a_pinned_buffer_is_not_refilled_before_its_copy_ends():
    class Copy:
        """Ends as late as it may."""

        def __init__(self, staged):
            self.staged, self.array = staged, np.zeros_like(staged)

        def synchronize(self):
            self.array[...] = self.staged

    class Link:
        buffers = 0

        def pinned(self, n_bytes):
            self.buffers += 1
            return np.empty(n_bytes, np.uint8)

        def send(self, staged):
            copy = Copy(staged)
            return copy.array, copy

    link, blocks = Link(), np.array_split(np.arange(46.0).reshape(23, 2), 5)
    arrived = list(map(PinnedUploader(link), blocks))
    np.testing.assert_array_equal(np.vstack(arrived), np.vstack(blocks))
    assert link.buffers == 2


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_passes_count_every_read_of_a_store(method):
    responses = wg.simulate("poisson", 30_000, 300, 3, 2, dtype="int8", random_state=0).responses
    heights = []
    fit = method(Store(responses, lambda r: heights.append(r.stop - r.start)), 3, random_state=0)
    assert fit.info.passes == round(sum(heights) / 30_000)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "torch"])
@pytest.mark.parametrize("wrong", [-1, 600])
def test_a_sparse_index_out_of_range_is_refused(clear, form, wrong):
    matrix = scipy.sparse.csr_array(clear.responses).asformat("csr" if form == "torch" else form)
    (matrix.col if form == "coo" else matrix.indices)[-1] = wrong
    if form == "torch":
        matrix = torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)
    with pytest.raises(wg.InputError, match=f"indices run from.*{wrong}"):
        wg.rmk(matrix, 3, kernel="fused")


def test_a_damaged_index_pointer_is_refused(clear):
    matrix = scipy.sparse.csr_array(clear.responses)
    matrix.indptr[5] = 10**6
    with pytest.raises(wg.InputError, match="index pointer"):
        wg.sck(matrix, 3)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_duplicates_in_a_torch_csr_tensor_are_summed(clear):
    halves, columns = np.tile(clear.responses / 2, 2).ravel(), np.tile(np.arange(60), 1200)
    tensor = torch.sparse_csr_tensor(np.arange(601) * 120, columns, halves, (600, 60))
    found, expected = (wg.rmk(r, 3, random_state=0) for r in (tensor, clear.responses))
    assert found.info.objective == pytest.approx(expected.info.objective, rel=1e-5)
