import itertools

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import wlcm_gpu as wg
from benchmarks import designs
from tests.support import with_gaps
from wlcm_gpu._core.place import to_host

WAVES = designs.panel(500, 0)
QUICK = {"n_init": 0, "random_state": 0}


def all_paths(waves, found, steps):
    """(N, T, K): the probability of a subject's answers together with each class in each wave."""
    cells, times = np.array(waves)[..., None], range(len(waves))
    each = np.nanprod(cells * found.theta + (1 - cells) * (1 - found.theta), axis=2)
    joint = np.zeros((len(waves[0]), len(waves), 3))
    for path in itertools.product(range(3), repeat=len(waves)):
        prior = found.initial[path[0]] * found.matrices[steps, path[:-1], path[1:]].prod()
        joint[:, times, path] += prior * each[times, :, path].prod(axis=0)[:, None]
    return joint


def test_the_likelihood_and_the_labels_are_those_of_all_paths():
    waves = [with_gaps(wave, 0.1, seed) for seed, wave in enumerate(WAVES)]
    waves[1][:50] = waves[0][0] = waves[2][0] = np.nan
    found = wg.transitions(waves, 3, nan_policy="omit", **QUICK)
    joint = all_paths(waves, found, [0, 1])
    total = joint[:, 0].sum(axis=1)
    assert found.log_likelihood == pytest.approx(np.log(total).sum())
    np.testing.assert_allclose(found.probabilities, joint / total[:, None, None], atol=1e-6)
    np.testing.assert_array_equal(found.labels[1:], joint.argmax(axis=2)[1:])
    assert (found.labels[0] == -1).all()
    assert found.bic == pytest.approx((18 + 2 + 12) * np.log(499) - 2 * found.log_likelihood)
    assert "wave 1 to 2" in repr(found)


@pytest.mark.parametrize(
    ("stationary", "steps"), [(False, [0, 1]), (False, [0]), (True, [0]), (True, [0, 0, 0])]
)
def test_a_saved_fit_predicts_new_subjects_by_all_paths(stationary, steps, tmp_path):
    tables = [pd.DataFrame(wave, columns=list("abcdef")) for wave in WAVES]
    wg.transitions(tables, 3, stationary=stationary, **QUICK).save(tmp_path / "moves.npz")
    found, new = wg.load(tmp_path / "moves.npz"), designs.panel(40, 1) + designs.panel(40, 2)
    new = [with_gaps(wave, 0.2, seed) for seed, wave in enumerate(new[: len(steps) + 1])]
    for wave in new:
        wave[0] = np.nan
    joint = all_paths(new, found, steps)
    shuffled = [pd.DataFrame(wave, columns=list("abcdef")).iloc[:, ::-1] for wave in new]
    probabilities = found.predict_proba(shuffled, nan_policy="omit")
    np.testing.assert_allclose(probabilities, joint / joint.sum(2, keepdims=True), atol=1e-6)
    labels = found.predict(shuffled, nan_policy="omit")
    np.testing.assert_array_equal(labels, np.vstack([[-1] * len(new), joint.argmax(axis=2)[1:]]))
    np.testing.assert_array_equal(found.predict(tables), found.labels)


def test_moves_that_the_fit_does_not_know():
    with pytest.raises(wg.InputError, match="between 2 waves, not 3"):
        wg.transitions(WAVES[:2], 2, **QUICK).predict(WAVES)
    with pytest.warns(wg.DataWarning, match="waves 1 and 2"):
        found = wg.transitions([*WAVES[:2], WAVES[2] * np.nan], 2, nan_policy="omit", **QUICK)
    with pytest.warns(wg.DataWarning, match="waves 1 and 2.*guess"):
        found.predict(WAVES)


def test_profiles_and_sizes_are_those_of_all_waves():
    weights = 1 + np.arange(500) % 3
    found = wg.transitions(WAVES, 3, sample_weight=weights, **QUICK)
    np.testing.assert_allclose(found.class_sizes, weights @ found.probabilities.mean(axis=1))
    np.testing.assert_allclose(found.category_probabilities[:, 1], found.theta)
    axes = matplotlib.figure.Figure().subplots(3)
    lines = wg.plot.profiles(found, ax=axes[0]).lines
    np.testing.assert_allclose([line.get_xdata() for line in lines], found.theta.T)
    np.testing.assert_allclose(
        wg.plot.heatmap(found, ax=axes[1]).images[0].get_array(), found.theta
    )
    bars = wg.plot.categories(found, ax=axes[2]).containers[1]
    np.testing.assert_allclose([bar.get_width() for bar in bars], found.theta.ravel())


def test_a_large_stationary_panel():
    found = wg.transitions(designs.panel(20_000, 0), 3, stationary=True, **QUICK)
    order = designs.matching(found.theta)
    np.testing.assert_allclose(found.matrices[:, order][..., order], [designs.MOVES] * 2, atol=0.03)


def test_weights_repeat_subjects_and_normal_items_have_a_density():
    waves = [
        wave + np.random.default_rng(t).normal(100, 0.3, wave.shape) for t, wave in enumerate(WAVES)
    ]
    weights = np.arange(500) % 3
    found = wg.transitions(waves, 2, sample_weight=weights, **QUICK)
    expected = wg.transitions([np.repeat(wave, weights, axis=0) for wave in waves], 2, **QUICK)
    assert found.bic == pytest.approx(expected.bic)
    np.testing.assert_allclose(found.matrices, expected.matrices, atol=2e-3)
    one = wg.transitions(waves, 1, family="normal").log_likelihood
    assert one == pytest.approx(wg.lca(np.vstack(waves), 1, family="normal").log_likelihood)


def test_every_source_gives_the_same(xp, tmp_path):
    np.save(tmp_path / "r.npy", WAVES)
    sources = [[xp.put(wave, "int8") for wave in WAVES]]
    if xp.library == "numpy":
        tables = [pd.DataFrame(wave, columns=list("abcdef")) for wave in WAVES]
        sources += [np.load(tmp_path / "r.npy", "r"), [*tables[:2], tables[2].iloc[:, ::-1]]]
        sources += [list(map(scipy.sparse.csr_array, WAVES))]
    expected = wg.transitions(WAVES, 2, **QUICK)
    for source in sources:
        found = wg.transitions(source, 2, **QUICK)
        np.testing.assert_allclose(to_host(found.matrices), expected.matrices, atol=5e-3)


@pytest.mark.parametrize(
    ("waves", "message"),
    [
        (WAVES[:1], "at least 2"),
        ([WAVES[0], WAVES[1][:, :5]], "different subjects or items"),
        ([pd.DataFrame(WAVES[0]).add_prefix(t) for t in "ab"], "different items.*by position"),
    ],
)
def test_waves_that_cannot_work(waves, message):
    with pytest.raises(wg.InputError, match=message):
        wg.transitions(waves, 2)


def test_answers_that_the_fit_never_saw():
    waves = [wave + 10 * np.arange(6) for wave in WAVES]
    found, new = wg.transitions(waves, 2, family="categorical", **QUICK), waves[0][:20].copy()
    new[0] = 99
    with pytest.warns(wg.DataWarning, match="count as gaps"):
        assert found.predict([new, new])[0].tolist() == [-1, -1]
    with pytest.raises(wg.InputError, match=r"shape \(2,\)"):
        found.predict(waves, sample_weight=[1, 2])


def test_a_weighted_pickle_without_a_rule_gets_its_sizes_back():
    found = wg.transitions(WAVES, 2, sample_weight=1 + 8 * WAVES[0][:, 0], **QUICK)
    stored = {
        name: value for name, value in vars(found).items() if name not in ("rule", "class_sizes")
    }
    np.testing.assert_allclose(
        wg.Transitions.from_arrays(stored).class_sizes, found.class_sizes, 1e-3
    )
