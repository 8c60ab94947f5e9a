"""EM in float32: its first steps beside float64, and all of them on a device without float64."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import wlcm_gpu as wg
from benchmarks import designs
from benchmarks.known import known_sets
from benchmarks.workloads import ratings
from tests.model.parts import Gamma
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.backends.torch import TorchBackend
from wlcm_gpu._core.block import Frame
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._model.mixture.model import MixtureModel
from wlcm_gpu._solvers import em

pytestmark = pytest.mark.one_in(2)
OVERLAPPING = ratings(20_000, 12, 4)
COUNTS = wg.simulate("poisson", 20_000, 12, 3, 2, dtype="float32", random_state=0).responses
GAPPED = with_gaps(OVERLAPPING, 0.1).astype("float32")


def lacking_a_level():
    """The first level's probability is 1 less the others', and for item 0 that is all rounding."""
    responses = ratings(100_000, 30, 2, spread=0.9)
    responses[:, 0] = np.maximum(responses[:, 0], 2)
    return responses


@pytest.fixture
def rough(monkeypatch):
    """Takes float32 steps on the CPU, at any size. Lists which E-steps were rough."""
    e_step, found = MixtureModel.e_step, []

    def noting(*args, **options):
        result = e_step(*args, **options)
        found.append(bool(result[0].is_rough.all()))
        return result

    monkeypatch.setattr(MixtureModel, "e_step", noting)
    with using(Tuning().replace({"em.float32_from": 0, "em.float32_on_cpu": True})):
        yield found


@pytest.fixture
def without_float64(monkeypatch):
    """Torch's CPU, passed off as such a device."""
    monkeypatch.setattr(TorchBackend, "has_float64", lambda *_: False)
    return lambda method, host, *args, **options: method(
        torch.tensor(host), *args, kernel="portable", **options
    )


def start_of(responses, k=4):
    return wg.sck(responses, k, nan_policy="omit", absent="zero", random_state=0)


def categorical_log_likelihood(fit, responses):
    logs = np.log(np.maximum(to_host(fit.category_probabilities).astype(float), 1e-300))
    joint = sum(logs[j, column - 1] for j, column in enumerate(responses.T))
    return scipy.special.logsumexp(joint + np.log(to_host(fit.class_shares)), axis=1).sum()


@pytest.mark.parametrize(
    ("responses", "family", "options"),
    [
        (OVERLAPPING, "categorical", {}),
        (OVERLAPPING > 3, "bernoulli", {}),
        (GAPPED, "normal", {"sample_weight": np.arange(20_000) % 3}),
        (GAPPED + 1000, "normal", {"variances": "class"}),
        (with_gaps(COUNTS, 0.1).astype("float32"), "multinomial", {}),
        (GAPPED, ["normal", "categorical", "binomial"] * 4, {}),
        (scipy.sparse.csr_array(COUNTS), "poisson", {}),
    ],
    ids=["categorical", "yes/no", "weights", "far", "exposures", "mixed", "sparse"],
)
def test_float32_steps_end_at_the_same_optimum(responses, family, options, rough):
    start = start_of(responses, 3)
    fit = wg.refine(responses, start, family, **options)
    assert rough[:5] + rough[-2:] == [True] * 5 + [False] * 2
    assert (fit.info.converged, fit.info.dtype) == (True, "float64")
    assert "float32 steps" in fit.info.shortcuts

    rough.clear()
    plain = wg.refine(responses, start, family, shortcuts=False, **options)
    assert not any(rough)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.002)
    assert fit.n_parameters == plain.n_parameters
    assert fit.info.iterations <= 1.5 * plain.info.iterations
    assert wg.metrics.hamming_error(plain.labels, fit.labels) < 0.001
    np.testing.assert_array_equal(fit.predict(responses), fit.labels)


def test_a_probability_of_zero_does_not_pass_for_a_fall(rough):
    responses = np.maximum(OVERLAPPING[:3000], 1 + np.arange(12, dtype="int8") % 3)
    for k in (2, 3, 4):
        start = start_of(responses, k)
        fit, plain = (
            wg.refine(responses, start, "categorical", shortcuts=s) for s in (True, False)
        )
        assert fit.info.converged
        assert fit.log_likelihood > plain.log_likelihood - 0.002


@pytest.mark.parametrize("name", ["breast", "soybean", "zoo"])
@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_real_data_with_many_probabilities_of_zero(name, data_dir, rough):
    data = known_sets(data_dir)[name]
    responses = data.responses.astype("float32")
    start = start_of(responses, data.k)
    fit, plain = (wg.refine(responses, start, "categorical", shortcuts=s) for s in (True, False))
    assert any(rough)
    assert fit.info.converged
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.002)


@pytest.mark.parametrize("max_iter", [1, 2, 3, 9])
def test_a_run_that_is_cut_short_ends_in_float64(max_iter, rough):
    start = start_of(OVERLAPPING)
    with pytest.warns(wg.ConvergenceWarning, match="raise max_iter"):
        fit = wg.refine(OVERLAPPING, start, "categorical", max_iter=max_iter)
    assert rough == [True] * (max_iter - 1) + [False]
    np.testing.assert_array_equal(fit.predict(OVERLAPPING), fit.labels)


def test_a_tolerance_is_judged_in_float64(rough):
    fit = wg.refine(OVERLAPPING, start_of(OVERLAPPING), "categorical", tol=1e-6)
    assert rough[:5] + rough[-2:] == [True] * 5 + [False] * 2
    assert 0 < fit.history[-1] - fit.history[-2] <= 1e-6 * len(OVERLAPPING)


def test_waves_and_resamples_take_float32_steps_too(rough):
    waves = [wave.astype("float32") for wave in designs.panel(2000, 0)]
    fit, plain = (wg.transitions(waves, 2, random_state=0, shortcuts=s) for s in (True, False))
    assert "float32 steps" in fit.info.shortcuts
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.002)

    mixture = wg.lca(waves[0], 2, random_state=0)
    rough.clear()
    spread = wg.bootstrap(waves[0], mixture, 8, random_state=0)
    assert any(rough)
    expected = wg.bootstrap(waves[0], mixture, 8, random_state=0, shortcuts=False)
    np.testing.assert_allclose(spread.theta_low, expected.theta_low, atol=2e-3)


ONE_MEASURE = ["normal"] + ["binomial"] * 11  # no common scale can bring that item into range


def one_item_by(factor):
    return np.array([factor] + [1] * 11, "float32")


@pytest.mark.parametrize(
    ("change", "family", "options"),
    [
        (lambda x: x.astype("float64"), "categorical", {}),
        (lambda x: x + np.float32(1e5), "poisson", {}),
        (lambda x: x * one_item_by(1e25), ONE_MEASURE, {"variances": "class"}),
        (lambda x: x * one_item_by(1e25) ** -1, ONE_MEASURE, {"variances": "class"}),
    ],
    ids=["float64", "large scores", "overflow", "underflow"],
)
@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
def test_what_float32_cannot_hold_stays_in_float64(change, family, options, rough):
    responses = change(ratings(2000, 12, 2, spread=1) + np.float32(0))
    start = wg.rmk(responses, 2, random_state=0)
    rough.clear()
    fit = wg.refine(responses, start, family, **options)
    assert not any(rough)
    plain = wg.refine(responses, start, family, shortcuts=False, **options)
    assert_same_fit(fit, plain, atol=0)


def test_tf32_rules_out_float32_steps(rough, monkeypatch):
    start = start_of(OVERLAPPING, 2)
    monkeypatch.setattr(TorchBackend, "rounds_float32", lambda *_: True)
    with pytest.warns(RuntimeWarning, match="float64"):
        wg.refine(torch.tensor(OVERLAPPING), start, "binomial", kernel="portable")
    assert rough
    assert not any(rough)


def test_the_cpu_keeps_to_float64():
    responses = np.tile(OVERLAPPING, (5, 1))
    assert responses.size > Tuning().em.float32_from
    assert "float32 steps" not in wg.refine(responses, start_of(responses, 2)).info.shortcuts


@pytest.mark.full
def test_without_float64_em_reaches_the_optimum_of_many_rows(without_float64):
    responses = ratings(200_000, 12, 4)
    start = start_of(responses)
    fit = without_float64(wg.refine, responses, start, "categorical")
    plain = wg.refine(responses, start, "categorical")
    assert (fit.info.converged, fit.info.dtype) == (True, "float32")
    found, best = (categorical_log_likelihood(one, responses) for one in (fit, plain))
    assert found == pytest.approx(best, abs=0.2)  # the float32 probabilities add up to 1 ± 1e-7
    assert wg.metrics.hamming_error(plain.labels, fit.labels) < 0.001


def test_without_float64_waves_converge(without_float64):
    waves = [wave.astype("float32") for wave in designs.panel(20_000, 0)]
    fit = wg.transitions(list(map(torch.tensor, waves)), 2, random_state=0, kernel="portable")
    assert (fit.info.converged, fit.info.dtype) == (True, "float32")
    plain = wg.transitions(waves, 2, random_state=0)
    np.testing.assert_allclose(to_host(fit.matrices), plain.matrices, atol=2e-4)


def tight_classes():
    rng = np.random.default_rng(0)
    return rng.normal(np.arange(50_000)[:, None] % 2 * 400, 1, (50_000, 6)).astype("float32")


@pytest.mark.parametrize(
    ("make", "family"),
    [
        (lacking_a_level, "categorical"),
        (tight_classes, "normal"),
        (lambda: 30 * OVERLAPPING.astype("float32") + np.float32(1e5), "poisson"),
        (lambda: OVERLAPPING, Gamma.name),
    ],
    ids=["a probability of 0", "tight classes", "large scores", "not linear"],
)
@pytest.mark.filterwarnings("ignore:A class is nobody's")
def test_without_float64_what_rounding_hides_is_not_called_converged(make, family, without_float64):
    responses = make()
    start = wg.rmk(responses, 2, random_state=0)
    with pytest.warns(wg.ConvergenceWarning, match="float32.*refine"):
        fit = without_float64(wg.refine, responses, start, family)
    assert not fit.info.converged
    finished, plain = wg.refine(responses, fit), wg.refine(responses, start, family)
    assert finished.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)


def test_without_float64_the_levels_and_their_parameters_are_counted(without_float64):
    """One answer in three million is a level, and a level that an item lacks is no parameter."""
    responses = lacking_a_level()
    responses[:2, 3] = 6, 7
    start = wg.rmk(responses, 2, random_state=0)
    with pytest.warns(wg.ConvergenceWarning):
        fit = without_float64(wg.refine, responses, start, "categorical")
    free = sum(len(np.unique(column)) - 1 for column in responses.T)
    assert fit.n_parameters == 2 * free + 1


def after_a_gain(gain, clear_gain):
    at_start = em._Progress.at_start(np.array(False))
    return at_start._replace(gain=np.array(gain), clear_gain=np.array(clear_gain))


def test_a_fall_in_the_gains_that_rounding_explains_is_no_sign_of_the_end():
    """On a plateau the gains barely fall, and noise would make that look like a quick rate."""
    step, before = em.Gain(np.array(5.3e-5), np.array(3e-6)), after_a_gain(6.4e-5, 6.4e-5)
    calm = {}
    for dtype in ("float64", "float32"):
        rows = SimpleNamespace(n_rows=50_000, frame=Frame(dtype))
        outlook = em._outlook(step, before, np.array(50_000), None, rows)
        calm[dtype] = outlook.left <= outlook.limit
    assert calm == {"float64": True, "float32": False}


@pytest.mark.parametrize(("clear_gain", "stalls"), [(2e-5, False), (2e-3, True)])
def test_one_noisy_step_hides_no_more_than_the_last_clear_gain(clear_gain, stalls):
    step, rows = em.Gain(np.array(1e-5), np.array(1e-4)), SimpleNamespace(n_rows=900)
    rows.frame = Frame("float32")
    outlook = em._outlook(step, after_a_gain(clear_gain, clear_gain), np.array(900), None, rows)
    assert (outlook.hidden > em.LEFT_IN_FLOAT32) == stalls
