"""Run by test_torch.py in a process of its own, as the simulated device needs."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import wlcm_gpu as wg
from benchmarks import designs, device
from benchmarks.workloads import HEADLINE, Workload, ratings
from tests.devices import counted
from tests.devices.simulated import DEVICE, simulate
from tests.model.families import FAMILIES, answers_of, fit_of
from tests.model.test_standard_errors import CASES, drawn, fitted
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.backends.torch import TorchBackend
from wlcm_gpu._core.block import Frame
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._core.storage import Held, Work
from wlcm_gpu._rows import streamed
from wlcm_gpu._rows.heights import block_height
from wlcm_gpu._rows.local import DenseStorage

METHODS = pytest.mark.parametrize("method", [wg.sck, wg.rmk])
MODULES = pytest.mark.parametrize("method", ["sck", "rmk"])


@pytest.fixture(scope="module")
def large():
    return wg.simulate("binomial", 50_000, 500, 5, 2, dtype="int8", random_state=0).responses


def upload(array):
    with simulate():
        return torch.tensor(array).to(DEVICE)


def test_the_device_has_its_edges():
    x = upload(np.ones((2, 2), np.float32))
    with simulate() as ledger:
        x.sum().item(), x[x > 0], x.cumsum(0), x.cpu()
        with pytest.raises(RuntimeError, match="both"):
            x + torch.ones(2)
        with pytest.raises(NotImplementedError):
            x.int() @ x.int()
    assert (ledger.syncs.total(), ledger.nondeterministic.total(), ledger.downloaded) == (3, 1, 16)


@pytest.mark.parametrize(
    ("method", "most_launches", "most_syncs"), [(wg.sck, 120, 25), (wg.rmk, 400, 25)]
)
def test_a_fit_stays_on_the_device(large, method, most_launches, most_syncs):
    responses = upload(large)
    with simulate() as ledger:
        fit = method(responses, 5, random_state=0)
    assert fit.labels.device == fit.theta.device == DEVICE
    assert_same_fit(fit, method(large, 5, random_state=0), atol=1e-3)
    assert ledger.syncs.total() <= most_syncs
    assert ledger.launches <= most_launches
    assert ledger.downloaded <= 0.05 * large.nbytes
    assert ledger.peak < large.nbytes  # a quarter of R in float32
    assert not ledger.nondeterministic


@pytest.mark.parametrize(
    ("workload", "sck", "rmk"),
    [
        (Workload("binomial", 200_000, 50, 5, 4, "int8"), (75, 17), (500, 17)),
        (HEADLINE["batch"], (750, 45), (900, 56)),
        (Workload("bernoulli", 8_000, 300, 8, 0.1, "float32"), (60, 42), (6400, 190)),
        (Workload("poisson", 4_000, 400, 60, 3, "float32"), (1600, 45), (1600, 43)),
    ],
    ids=["tall", "batch", "faint", "many classes"],
)
def test_the_most_launches_and_synchronisations(workload, sck, rmk):
    responses = workload.make()[0]
    for method, (most_launches, most_syncs) in ((wg.sck, sck), (wg.rmk, rmk)):
        counts = device.measure(device.Call.of(method, responses, workload.n_clusters), "portable")
        assert counts["launches"] <= most_launches
        assert counts["syncs"] <= most_syncs


# Launches, synchronisations and bytes over R's, a tenth or so above what they are.
MOST_FOR_A_SURVEY = {
    "sck": (30, 30, 9),
    "rmk": (1_000, 100, 37),
    "sck, gaps": (250, 110, 16),
    "refine": (400, 390, 38),
    "lca": (1_200, 520, 120),
    "select_k": (2_400, 1_200, 71),
}


@pytest.mark.parametrize("name", device.FLOORS)
def test_what_a_million_rows_ask_of_the_fused_kernels(name):
    counts = device.measure(device.survey_call(name, 1_000_000))
    (launches, syncs, moved), floor = MOST_FOR_A_SURVEY[name], device.FLOORS[name]
    assert counts["launches"] <= launches <= floor.launches
    assert counts["syncs"] <= syncs
    assert 2 < counts["bytes / R"] <= moved <= floor.bytes_over_r
    assert counts["peak / R"] < 2


def test_the_counted_kernels_give_numpys_fit():
    host = ratings(20_000, 50, 5)
    with counted.fused_kernels(), simulate():
        fit = wg.lca(upload(host), 5, family="categorical", random_state=0)
    assert (fit.info.kernel, fit.info.why_portable) == ("fused", None)
    assert_same_fit(fit, wg.lca(host, 5, family="categorical", random_state=0), atol=1e-3)


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_every_pass_of_a_large_fit_has_a_twin(method, gaps, monkeypatch):
    counts = wg.simulate("poisson", 140_000, 30, 3, 12, random_state=0).responses
    host = counts if not gaps else np.minimum(counts, 4)
    note_pass, portable = Rows._note_pass, []

    def noting(rows, operation, lookup):
        view = rows.context.view
        is_fused = lookup.twin and (view is None or view.storage == "filled")
        portable.extend([operation] * (rows.context.is_responses and not is_fused))
        note_pass(rows, operation, lookup)

    monkeypatch.setattr(Rows, "_note_pass", noting)
    with counted.fused_kernels(), simulate():
        responses = upload(with_gaps(host, gaps).astype("float32"))
        fit = method(responses, 3, nan_policy="omit", random_state=0)
    assert fit.info.passes >= 2
    assert not portable


def test_portable_lca_takes_under_twice_r_beyond_r():
    call = device.Call.of(wg.lca, ratings(1_000_000, 50, 5), 5, family="categorical", max_iter=1)
    assert device.measure(call, "portable")["peak / R"] < 2


def test_blocks_shrink_only_where_memory_is_short(monkeypatch):
    def height(free_bytes, dtype="float32", planes=0):
        monkeypatch.setattr(TorchBackend, "free_bytes", lambda *_: free_bytes)
        work = Work(None, (), Frame(dtype), None, 1, Held(100, planes, 0), tiled=False)
        return block_height(storage, work)

    with simulate():
        row = upload(np.ones((1, 1, 100), np.int8))
        storage = DenseStorage(row.expand(1, 20_000_000, 100))  # 2 GB, of which a fifth is 400 MB
    assert height(80e9) == height(4e9) == 1_000_000
    assert height(80e9, "float64") == 500_000
    assert height(80e9, planes=7) == 250_000
    assert height(1e9) == 250_000
    assert 2**23 < height(0) * 400 <= 2**24
    shares = Work(None, (), Frame("float64"), None, 1, Held(100, 4, 50), tiled=True)
    assert 2**23 < block_height(storage, shares) * 400 <= 2**24


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
@pytest.mark.parametrize("has_float64", [True, False])
def test_the_analysis_on_the_device(clear, method, has_float64):
    def analyse(responses):
        fit = method(responses, 3, nan_policy="omit", random_state=0)
        assert wg.select_k(responses, max_k=4, nan_policy="omit", random_state=0).k == 3
        spread = wg.bootstrap(responses, fit, 5, random_state=0)
        return fit, wg.refine(responses, fit, "binomial"), spread

    host = with_gaps(clear.responses, 0.2)
    with simulate(has_float64) as ledger, torch.inference_mode():
        found = analyse(upload(host))
        expected = analyse(host)
        assert_same_fit(found[0], expected[0], atol=1e-3)
        assert_same_fit(found[1], expected[1], atol=1e-3)
        np.testing.assert_allclose(found[2].theta_low.cpu(), expected[2].theta_low, atol=1e-3)
    assert not ledger.nondeterministic


@pytest.mark.parametrize("has_float64", [True, False])
def test_em_ends_where_its_sums_are_worse_than_float32_should_make_them(has_float64):
    """Long blocks lose digits, and a far class's variance is a small difference of its sums."""
    rng = np.random.default_rng(2)
    labels = rng.choice(3, 60_000)
    host = (rng.normal(rng.uniform(0, 0.9, (3, 20))[labels]) + 20 * (labels[:, None] == 2)).astype(
        "float32"
    )
    start = wg.rmk(host, 3, random_state=0)
    expected = wg.refine(host, start, "normal", variances="class")
    with simulate(has_float64), warnings.catch_warnings(action="ignore"):
        fit = wg.refine(upload(host), start, "normal", variances="class", max_iter=300)
    assert fit.info.iterations < 2 * expected.info.iterations
    assert wg.metrics.hamming_error(expected.labels, fit.labels) < 0.002
    if has_float64:
        assert "float32 steps" in fit.info.shortcuts
        assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)


def test_without_float64_a_likelihood_of_counts_keeps_its_digits():
    host = wg.simulate("poisson", 60_000, 20, 3, 40, dtype="int16", random_state=0).responses
    start = wg.rmk(host, 3, random_state=0)
    with simulate(has_float64=False):
        found = wg.refine(upload(host), start, "poisson").log_likelihood
    assert found == pytest.approx(wg.refine(host, start, "poisson").log_likelihood, rel=2e-5)


def test_without_float64_waves_are_sampled():
    waves = [wave.astype("float32") for wave in designs.panel(20_000, 0)]
    options = {"sample_weight": 1 + np.arange(20_000) % 2, "n_init": 0, "random_state": 0}
    with simulate(has_float64=False):
        fit = wg.transitions(list(map(upload, waves)), 2, **options)
        matrices = to_host(fit.matrices)
    np.testing.assert_allclose(matrices, wg.transitions(waves, 2, **options).matrices, atol=1e-3)


def test_float32_steps_count_as_fused_where_the_last_ones_cannot_be():
    host = ratings(40_000, 30, 17, spread=1.5)
    start = wg.rmk(host, 17, n_init=1, random_state=0)
    with counted.fused_kernels(), simulate():
        info = wg.refine(upload(host), start, "binomial").info
    assert (info.kernel, info.why_portable) == ("fused", "17 classes are more than 16 in float64")


@METHODS
@pytest.mark.parametrize("fits", [True, False])
def test_host_data_is_uploaded_once_or_streamed(large, method, fits, monkeypatch):
    monkeypatch.setattr(TorchBackend, "free_bytes", lambda *_: large.nbytes * (10 if fits else 1))
    monkeypatch.setattr(streamed, "READ_BYTES", 2**22)
    with simulate() as ledger:
        fit = method(large, 5, random_state=0, device=DEVICE)
    assert fit.info.device == "torch simgpu:0"
    assert isinstance(fit.labels, np.ndarray)
    assert_same_fit(fit, method(large, 5, random_state=0), atol=1e-3)
    assert int(ledger.uploaded / large.nbytes) == (1 if fits else fit.info.passes)
    assert (ledger.largest < large.nbytes) != fits


def test_a_default_device_does_not_draw_a_cpu_fit_away(clear):
    expected = wg.sck(clear.responses, 3, random_state=0)
    responses = torch.tensor(clear.responses)
    with simulate() as ledger, torch.device(DEVICE):
        fit = wg.sck(responses, 3, random_state=0)
    assert_same_fit(fit, expected)
    assert ledger.largest == 0


@MODULES
@pytest.mark.parametrize("has_float64", [True, False])
def test_the_module_on_the_device(clear, method, has_float64):
    from wlcm_gpu.nn import LatentClasses

    with simulate(has_float64):
        x = upload(clear.responses)
        labels = (
            LatentClasses(60, 3, method=method, device=DEVICE).fit(x, random_state=0).predict(x)
        )
        assert labels.device == DEVICE
        assert wg.metrics.hamming_error(clear.labels, labels) == 0


@MODULES
def test_the_module_never_waits_for_the_device(clear, method):
    """Not even after its buffers are rewritten, as DDP does before every forward pass."""
    from wlcm_gpu.nn import LatentClasses

    host, gapped = clear.responses.astype("float32"), with_gaps(clear.responses, 0.2)
    with simulate():
        x, holes = upload(host), upload(gapped.astype("float32"))
        module = LatentClasses(60, 3, method=method, device=DEVICE).fit(x, random_state=0)
        other = LatentClasses(60, 3, method=method, device=DEVICE).fit(
            holes, nan_policy="omit", random_state=0
        )
        same, unfitted = copy.deepcopy(module), LatentClasses(60, 3, method=method, device=DEVICE)
        scores, with_leave = module(x).cpu(), other(holes).cpu()

    def after_broadcast(source, rows):
        with simulate() as ledger:
            for own, sent in zip(module.buffers(), source.buffers(), strict=True):
                own.copy_(sent)
            found = module(rows), module.predict(rows)
            if method == "sck":
                module.embed(rows)
        assert not ledger.syncs
        return [one.cpu() for one in found]

    torch.testing.assert_close(after_broadcast(same, x)[0], scores)
    spoilt, labels = after_broadcast(same, holes)
    assert not spoilt.isfinite().any()
    assert (labels == -1).all()
    with simulate(), pytest.raises(wg.InputError, match="NaN or infinity in row"):
        module.predict(holes, check=True)
    torch.testing.assert_close(after_broadcast(other, holes)[0], with_leave)
    assert (after_broadcast(unfitted, x)[1] == -1).all()


@MODULES
def test_a_module_that_was_moved_neither_waits_nor_allows_for_gaps(clear, method):
    from wlcm_gpu.nn import LatentClasses

    x, host = upload(clear.responses), torch.tensor(clear.responses)
    with simulate():
        moved = LatentClasses(60, 3, method=method).fit(host, random_state=0).to(DEVICE)
        own = LatentClasses(60, 3, method=method, device=DEVICE).fit(x, random_state=0)
    with simulate() as of_moved:
        moved(x)
    with simulate() as of_own:
        own(x)
    assert (of_moved.launches, of_moved.syncs.total()) == (of_own.launches, 0)


@pytest.mark.parametrize(("method", "waits"), [("sck", 1), ("rmk", 0)])
def test_a_large_module_waits_at_most_once_for_its_rewritten_flags(method, waits):
    from wlcm_gpu.nn import LatentClasses

    with simulate():
        x = upload(np.random.default_rng(0).random((300, 700), "float32"))
        module = LatentClasses(700, 40, method=method, device=DEVICE)
        module.fit(x, n_init=1, random_state=0, **({"rank": 40} if method == "sck" else {}))
    with simulate() as ledger:
        module.omits_gaps.fill_(0)
        module(x), module(x)
    assert ledger.syncs.total() == waits


@pytest.mark.parametrize("name", FAMILIES)
def test_the_mixture_module_never_waits_for_the_device(name):
    """Not even after its buffers are rewritten, as DDP does before every forward pass."""
    from wlcm_gpu.nn import Mixture

    host, on_host = answers_of(name, 0.15), Mixture.from_fit(fit_of(name, 0.15), trainable=True)
    with simulate():
        x, layer = upload(host.copy()), copy.deepcopy(on_host).to(DEVICE)
    with simulate() as ledger:
        for buffer in layer.buffers():
            buffer.copy_(buffer.clone())
        logs, _, _ = layer.log_prob(x), layer(x), layer.predict(x)
    assert not ledger.syncs
    with simulate():
        torch.testing.assert_close(logs.detach().cpu(), on_host.log_prob(torch.tensor(host)))
        theta, drawn = layer.partial_fit(x).theta.detach().cpu(), layer.sample(3)
        assert (drawn.responses.device, drawn.labels.device) == (DEVICE, DEVICE)
    torch.testing.assert_close(theta, on_host.partial_fit(host).theta)


def test_wide_unsigned_integers(clear):
    host = np.stack([clear.responses] * 3).astype(np.uint16)
    with simulate():
        with pytest.raises(NotImplementedError):
            upload(host)[torch.tensor([0])]
        assert_same_fit(wg.rmk(upload(host), 3, random_state=0), wg.rmk(host, 3, random_state=0))


@pytest.mark.filterwarnings("ignore:theta runs from")
def test_covariates_outcomes_transitions_and_grades():
    data, waves, graded = (
        designs.survey(600, 0),
        designs.panel(300, 0),
        designs.mixed(300, 30, 0.3, 0),
    )
    fit = wg.lca(data.responses, 3, n_init=0, random_state=0)

    def results(put):
        yield wg.covariates(put(data.responses), fit, put(data.x)).se
        yield wg.outcomes(put(data.responses), fit, put(data.y)).se
        yield wg.transitions(list(map(put, waves)), 2, n_init=0, random_state=0).matrices
        yield wg.gom(put(graded.responses), 3, random_state=0).memberships

    with simulate() as ledger:
        for found, expected in zip(results(upload), results(np.asarray), strict=True):
            np.testing.assert_allclose(to_host(found), expected, atol=1e-5)
    assert not ledger.nondeterministic


@pytest.mark.parametrize("name", ["bernoulli", "ordinal with a factor", *list(CASES)[9:]])
def test_standard_errors_and_diagnostics(name):
    responses = drawn(name, gaps=True)
    fit = fitted(name, responses)
    expected = wg.standard_errors(responses, fit), wg.diagnostics(responses, fit)
    with simulate() as ledger:
        on_device = upload(responses)
        found = wg.standard_errors(on_device, fit), wg.diagnostics(on_device, fit)
    for own, plain in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(own.table, plain.table, rtol=1e-4)
    assert not ledger.nondeterministic


def test_models_with_covariates():
    data, waves = designs.survey(600, 0), designs.panel(600, 0)
    fit = wg.lca(data.responses, 3, n_init=0, random_state=0)

    def results(put):
        yield wg.covariates(put(data.responses), fit, data.x, "one-step").se
        yield wg.outcomes(put(data.responses), fit, data.y, data.x).slopes_se
        given, model = list(map(put, waves)), {"covariates": data.x, "invariant": False}
        found = wg.transitions(given, 2, n_init=0, random_state=0, **model).relabel([1, 0])
        yield from (found.slopes_se, found.predict_proba(given, data.x))
        yield wg.standard_errors(given, found).theta

    with simulate():
        for found, expected in zip(results(upload), results(np.asarray), strict=True):
            np.testing.assert_allclose(to_host(found), expected, atol=1e-5)
