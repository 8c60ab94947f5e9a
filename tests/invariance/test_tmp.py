import pytest

from tests.invariance import problems
from tests.invariance.test_invariance import (
    VARIATIONS,
    Recipe,
    assert_invariant,
)
from wlcm_gpu._model.mixture.families import REGISTRY, candidates

problems.KINDS["b"] = lambda rng, high: rng.poisson(
    rng.gamma(3, (0.3 + 12 * high) / 3) * rng.uniform(1, 4, (len(high), 1))
)


@pytest.mark.parametrize("name", ["negative_binomial", "dirichlet_multinomial"])
@pytest.mark.parametrize(
    "method,gaps,v",
    [("lca", "none", None), ("lca", "scattered", None)]
    + [
        (m, g, v)
        for m in [
            "refine",
            "select_k by BIC",
            "transitions",
            "covariates and outcomes",
            "log_prob and impute",
            "partial_fit",
        ]
        for g, v in (
            ("none", ["shortcuts", "csr", "repeats"]),
            ("scattered", ["absent is missing", "torch"]),
        )
    ],
)
def test_it(name, method, gaps, v, monkeypatch):
    monkeypatch.setattr(candidates, "_allowed", lambda a, c: [REGISTRY[name].for_answers(a, c)])
    assert_invariant(
        method, Recipe(("b",), n_items=30, gaps=gaps, weights="whole"), v or VARIATIONS
    )
