"""A fit within a compiled function is skipped by the compiler."""

import inspect
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._dynamo import convert_frame

import wlcm_gpu as wg
from tests.support import FORMS, python
from wlcm_gpu import read_responses
from wlcm_gpu.nn import LatentClasses

PACKAGE = Path(wg.__file__).parent
SEED = {"random_state": 0}
QUICK = {"n_init": 0, **SEED}

CALLS = {
    "sck": lambda x, made: wg.sck(x, 3, **SEED).theta,
    "rmk": lambda x, made: wg.rmk(x, 3, **SEED).theta,
    "rmk on NumPy": lambda x, made: wg.rmk(x.numpy(), 3, **SEED).theta,
    "blocks": lambda x, made: wg.rmk(wg.blocks(iter(x.split(300))), 3, **SEED).theta,
    "lca": lambda x, made: wg.lca(x, 3, **QUICK).theta,
    "refine": lambda x, made: wg.refine(x, made.fit).theta,
    "gom": lambda x, made: wg.gom(x, 3, **SEED).theta,
    "transitions": lambda x, made: wg.transitions([x, x], 3, **QUICK).theta,
    "select_k": lambda x, made: wg.select_k(x, **SEED).k,
    "bootstrap": lambda x, made: wg.bootstrap(x, made.fit, 20, **SEED).theta_low,
    "covariates": lambda x, made: wg.covariates(x, made.mixture, made.side).coef,
    "outcomes": lambda x, made: wg.outcomes(x, made.mixture, made.side).se,
    "top_svd": lambda x, made: wg.top_svd(x, 3, **SEED)[1],
    "kmeans": lambda x, made: wg.kmeans(x, 3, **SEED).labels,
    "class_means": lambda x, made: wg.class_means(x, made.fit.labels, 3),
    "simulate": lambda x, made: wg.simulate("poisson", 50, 9, 2, 1, **SEED).responses,
    "save and load": lambda x, made: (made.fit.save(made.path), wg.load(made.path))[1].theta,
    "read_responses": lambda x, made: read_responses(FORMS / "clean.csv").values,
    "summary": lambda x, made: made.fit.summary(),
    "predict": lambda x, made: made.fit.predict(x),
    "distances": lambda x, made: made.fit.distances(x),
    "embed": lambda x, made: made.fit.embed(x),
    "expected": lambda x, made: made.fit.expected(x),
    "predict_proba": lambda x, made: made.mixture.predict_proba(x),
    "ari": lambda x, made: wg.metrics.ari(x[:, 0].long(), made.fit.labels),
    "relative_l2_error": lambda x, made: wg.metrics.relative_l2_error(x[:60, :3], made.fit.theta),
    "estimator": lambda x, made: made.estimator.fit(x).predict(x),
    "estimator's transform": lambda x, made: made.estimator.transform(x),
    "estimator's score": lambda x, made: made.estimator.score(x),
    "module": lambda x, made: made.module.fit(x, **SEED).theta.clone(),
    "from_fit": lambda x, made: LatentClasses.from_fit(made.fit).theta,
}


@pytest.fixture(scope="module")
def x(clear):
    return torch.tensor(clear.responses)


@pytest.fixture(scope="module")
def made(x, tmp_path_factory):
    return SimpleNamespace(
        fit=wg.sck(x, 3, **SEED),
        mixture=wg.lca(x, 3, **QUICK),
        estimator=wg.RMK(3, **SEED).fit(x),
        module=LatentClasses(60, 3),
        side=np.random.default_rng(0).normal(size=(600, 1)),
        path=tmp_path_factory.mktemp("compiled") / "fit.npz",
    )


@pytest.fixture(autouse=True)
def _compiler_starts_afresh():
    torch.compiler.reset()
    yield
    torch.compiler.reset()


def frames_seen():
    """The package's functions that the compiler has been handed, but for the decorator's."""
    codes = [code for reference in convert_frame.input_codes.seen if (code := reference())]
    assert codes
    own = [code for code in codes if Path(code.co_filename).is_relative_to(PACKAGE)]
    return {code.co_name for code in own if Path(code.co_filename).name != "uncompiled.py"}


@pytest.mark.one_in(4)
@pytest.mark.filterwarnings("ignore:theta runs from")
@pytest.mark.parametrize("name", CALLS)
def test_the_compiler_sees_none_of_a_call(name, x, made):
    call, kept = CALLS[name], []

    def step(rows):
        kept.append(call(rows + 0, made))
        return rows.sin()

    torch.compile(step, backend="eager")(x)
    assert frames_seen() == set()
    np.testing.assert_array_equal(kept[0], call(x, made))


def test_the_code_around_a_fit_is_compiled_once(x):
    graphs = []

    def backend(graph, _):
        graphs.append([node.target for node in graph.graph.nodes if node.op == "call_method"])
        return graph

    def step(rows):
        fit = wg.rmk(rows.sqrt(), 3, **SEED)
        return rows.cos(), fit.theta

    compiled = torch.compile(step, backend=backend)
    for shift in range(12):  # more than the compiler's limit on compiling a frame again
        assert all(map(torch.equal, compiled(x + shift), step(x + shift)))
    assert graphs == [["sqrt"], ["cos"]]


def test_the_compiler_goes_on_after_a_fit_that_fails(x):
    def attempt(rows):
        try:
            wg.rmk(rows, 0)
        except wg.InputError:
            return afterwards(rows)

    def afterwards(rows):
        return rows + torch.compiler.is_dynamo_compiling()

    assert torch.equal(torch.compile(attempt, backend="eager")(x), x + 1)


def test_a_compiled_network_that_feeds_a_fit_stays_compiled(x):
    network = torch.compile(lambda a: a + torch.compiler.is_dynamo_compiling(), backend="eager")
    features = wg.blocks(lambda: map(network, x.split(300)))
    found = torch.compile(lambda: wg.rmk(features, 3, **SEED), backend="eager")()
    torch.testing.assert_close(found.theta, wg.rmk(x + 1, 3, **SEED).theta)


@pytest.mark.parametrize("name", ["sck", "predict", "module"])
def test_a_full_graph_is_refused_with_the_reason(name, x, made):
    with pytest.raises(torch._dynamo.exc.Unsupported, match="outside the compiled function"):
        torch.compile(CALLS[name], backend="eager", fullgraph=True)(x, made)


def test_a_warning_names_the_callers_line():
    def step(rows):
        return wg.rmk(rows, 8, n_init=1, max_iter=1, **SEED)

    compiled = torch.compile(step, backend="eager")
    for function in (step, compiled, compiled):
        with pytest.warns(wg.ConvergenceWarning) as caught:
            function(torch.randn(200, 16, generator=torch.Generator().manual_seed(0)))
        place = caught.pop(wg.ConvergenceWarning)
        assert (place.filename, place.lineno) == (__file__, step.__code__.co_firstlineno + 1)


@pytest.mark.parametrize("function", [wg.sck, wg.rmk, wg.Fit.predict])
def test_a_function_keeps_its_name_and_its_signature(function):
    assert pickle.loads(pickle.dumps(function)) is function
    assert {"responses", "nan_policy"} < set(inspect.signature(function).parameters)
    assert "Examples" in function.__doc__


@pytest.mark.full
def test_a_fit_imports_neither_torch_nor_its_compiler():
    script = """
import sys
import wlcm_gpu as wg
wg.rmk([[1, 5], [2, 5], [5, 1]], 2)
assert "torch" not in sys.modules
import torch
x = torch.tensor([[1.0, 5], [2, 5], [5, 1]])
wg.sck(x, 2).predict(x)
wg.nn.LatentClasses(2, 2, method="rmk").fit(x).predict(x)
assert "torch._dynamo" not in sys.modules
"""
    python("-c", script)
