"""Each tuned constant is read while a fit runs, so that another value takes effect."""

import warnings

import numpy as np
import pytest

import wlcm_gpu as wg
from benchmarks import tuning
from tests.invariance.problems import Recipe, problem_of
from tests.invariance.test_invariance import THRESHOLDS
from wlcm_gpu._core.tuning import Tuning, tuned, using


class Watched:
    """A part of the record that notes which of its constants are read."""

    def __init__(self, name, part, read):
        self._name, self._part, self._read = name, part, read

    def __getattr__(self, constant):
        self._read.add(f"{self._name}.{constant}")
        return getattr(self._part, constant)


def test_some_fit_reads_each_constant(tmp_path):
    read, lowered = set(), Tuning().replace(THRESHOLDS)
    watched = Tuning(*(Watched(name, part, read) for name, part in lowered._asdict().items()))
    ratings, gapped, rare = (
        problem_of(Recipe(("rating",), **options)).responses
        for options in ({}, {"gaps": "scattered"}, {"rare": True, "n_items": 24})
    )
    rng, seed = np.random.default_rng(0), {"random_state": 0}
    noise, rising = rng.random((3000, 4)), rng.normal(np.arange(900)[:, None] % 3 * 3, 1, (900, 40))
    with using(watched), warnings.catch_warnings(action="ignore"):
        wg.sck(gapped, 3, nan_policy="omit", **seed)
        wg.sck(
            np.where(rng.random(rising.shape) < 0.1, np.nan, rising / 9 + 9), 3, nan_policy="omit"
        )
        wg.sck(rising, 3, checkpoint=tmp_path / "run.npz", progress=True, **seed)
        wg.rmk(noise, 7, kernel="fused", **seed)
        wg.rmk(rng.random((300, 70)), 3, **seed)
        wg.gom(ratings, 3, **seed)
        wg.lca(rare[:, :6], 5, **seed)
        wg.lca(rng.integers(2, size=(90, 30)), 3, **seed)
        wg.lca(rare, 3, family="categorical", kernel="fused", n_init=0, **seed)
        wg.refine(ratings[:, :4], wg.sck(ratings[:, :4], 3, **seed))
        wg.lca(gapped[:200], 2, family="ratings", nan_policy="omit", n_init=0, **seed)
        wg.LCA(2, **seed).partial_fit(ratings[:200]).partial_fit(ratings[200:250])
        wg.transitions([rare, rare], 3, **seed)
        with using(watched._replace(svd=Watched("svd", Tuning().svd, read))):
            wg.sck(rng.random((50, 500, 100)), 3, **seed)
    assert set(Tuning().constants()) - read == set()


@pytest.mark.parametrize("name", ["kmeans.sample", "_solvers.search._SAMPLE"])
def test_the_benchmark_sets_a_constant_for_a_while(name):
    with tuning.in_force(tuning.constant_named(name), 7):
        assert tuned().kmeans.sample == 7
    assert tuned() == Tuning()


def test_the_benchmark_refuses_a_name_that_would_change_nothing(capsys):
    with pytest.raises(SystemExit):
        tuning.main(["kmeans.smaple", "7"])
    assert "kmeans.sample_per_class" in capsys.readouterr().err
