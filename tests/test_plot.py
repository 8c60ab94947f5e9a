import matplotlib
import matplotlib.figure
import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.support import stored_answers, with_gaps

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


def test_profiles_show_theta_and_its_intervals(clear, ax):
    responses = clear.responses[:, :10]
    fit = wg.sck(responses, 3, random_state=0)
    spread = wg.bootstrap(responses, fit, 10, random_state=0)
    assert wg.plot.profiles(fit, spread, ax=ax) is ax
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines], fit.theta.T)
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[:, 0, 0], spread.theta_low[:, 0]
    )
    assert len({line.get_marker() for line in ax.lines}) == 3


def test_a_thousand_items_stay_legible():
    fit = wg.sck(wg.simulate("poisson", 200, 1000, 3, 2, random_state=0).responses, 3)
    shown = [int(label.get_text().split()[1]) for label in wg.plot.profiles(fit).get_yticklabels()]
    assert set(shown) == set(np.argsort(np.ptp(fit.theta, axis=1))[-30:])
    assert not wg.plot.heatmap(fit).get_yticklabels()


def test_the_heat_map_is_theta(clear, ax):
    fit = wg.sck(clear.responses[:, :20], 3)
    np.testing.assert_allclose(wg.plot.heatmap(fit, ax=ax).images[0].get_array(), fit.theta)


def test_the_embedding_samples_many_subjects_and_keeps_a_small_class(ax):
    labels = np.repeat([0, 1, 2], [60_000, 40_000, 15])
    responses = wg.simulate("normal", n_items=10, rho=90, labels=labels, random_state=0).responses
    wg.plot.embedding(wg.sck(responses, 3, random_state=0), responses, ax=ax)
    assert [len(dots.get_offsets()) for dots in ax.collections] == [2000, 2000, 15]


@pytest.mark.parametrize(("method", "k"), [(wg.sck, 1), (wg.sck, 2), (wg.rmk, 3)])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (scipy.sparse.csr_array, {}),
        (lambda r: with_gaps(r, 0.2), {"nan_policy": "omit"}),
        (lambda r: stored_answers(with_gaps(r, 0.2)), {"absent": "missing"}),
    ],
)
def test_the_embedding_of_other_fits(clear, ax, method, k, kind, options):
    fit = method(responses := kind(clear.responses), k, random_state=0, **options)
    wg.plot.embedding(fit, responses, ax=ax)
    assert [len(dots.get_offsets()) for dots in ax.collections] == fit.class_sizes.tolist()


def test_singular_values_and_the_choice_of_k(clear):
    values = wg.top_svd(clear.responses, 6).S
    np.testing.assert_allclose(wg.plot.singular_values(values, 3).lines[1].get_ydata(), values[:3])
    assert list(wg.plot.k_choice(wg.select_k(clear.responses, max_k=4)).lines[-1].get_xdata()) == [
        3
    ]


@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning")
@pytest.mark.parametrize("store", [np.asarray, stored_answers])
def test_classes_of_scarce_noise_are_not_drawn_apart(ax, store):
    responses = store(with_gaps(np.random.default_rng(0).normal(3, 1, (300, 600)), 0.97))
    fit = wg.sck(responses, 3, absent="missing", random_state=0)
    wg.plot.embedding(fit, responses, ax=ax)
    clouds = [np.asarray(dots.get_offsets()) for dots in ax.collections]
    within = sum(len(cloud) * cloud.var(axis=0).sum() for cloud in clouds)
    assert within > 0.3 * 300 * np.concatenate(clouds).var(axis=0).sum()
