"""Whatever is made from a fit follows the order and the names of its classes."""

import dataclasses

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from benchmarks import designs
from tests.model.test_standard_errors import CASES, drawn, fitted
from wlcm_gpu._core.place import to_host

ORDER, NAMES, SEED = [2, 0, 1], ("low", "$mid^", "_high"), {"random_state": 0}
DATA = designs.survey(900, 0)


@pytest.fixture(scope="module")
def fit():
    return wg.lca(DATA.responses, 3, n_init=0, **SEED)


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_labels_and_predictions(clear, method, kind, tmp_path):
    responses = kind(clear.responses)
    old = method(responses, 3, **SEED)
    new = old.relabel(ORDER, NAMES)
    assert type(new.labels) is type(new.theta) is type(responses)
    np.testing.assert_array_equal(np.array(ORDER)[new.labels], old.labels)
    np.testing.assert_array_equal(new.theta, old.theta[:, ORDER])
    np.testing.assert_array_equal(new.class_sizes, np.bincount(new.labels))
    new.save(tmp_path / "model.npz")
    again = wg.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(to_host(again.predict(responses)), new.labels)
    assert (again.class_names, old.class_names) == (NAMES, None)
    assert again.table["class_name"][:3].tolist() == list(NAMES)
    assert again.relabel([1, 0, 2]).class_names == (NAMES[1], NAMES[0], NAMES[2])
    assert method(responses, 3, init=new).class_names == NAMES


@pytest.mark.filterwarnings("ignore:.*(do not suit|fewer than ten)")
@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    responses = drawn(name, gaps=True)
    old = fitted(name, responses)
    new = old.relabel([1, 0])
    np.testing.assert_allclose(
        new.predict_proba(responses)[:, ::-1], old.predict_proba(responses), atol=1e-9
    )
    for field in (
        "class_shares",
        "answered",
        "variances",
        "category_probabilities",
        "concentrations",
    ):
        if getattr(old, field) is not None:
            np.testing.assert_allclose(getattr(new, field)[..., ::-1], getattr(old, field))


def test_a_subject_without_a_class_keeps_none():
    with pytest.warns(wg.DataWarning):
        fit = wg.rmk([[1, 5], [2, 5], [5, 1], [np.nan] * 2], 2, nan_policy="omit")
    assert fit.relabel([1, 0]).labels.tolist() == [1, 1, 0, -1]
    assert "3 subjects (of 4)" in fit.headline


def test_grades():
    responses = designs.mixed(300, 30, 0.3, 0).responses
    old = wg.gom(responses, 3, **SEED)
    new = old.relabel(ORDER, NAMES)
    np.testing.assert_allclose(new.predict(responses), old.predict(responses)[:, ORDER], atol=1e-6)
    np.testing.assert_array_equal(new.memberships, old.memberships[:, ORDER])


@pytest.mark.parametrize("method", ["two-step", "ml", "one-step"])
def test_covariates_of_a_relabelled_fit_are_the_relabelled_covariates(fit, method):
    before = wg.covariates(DATA.responses, fit.relabel(ORDER, NAMES), DATA.x, method)
    after = wg.covariates(DATA.responses, fit, DATA.x, method).relabel(ORDER, NAMES)
    for name in ("coef", "se", "se_fixed"):
        np.testing.assert_allclose(getattr(before, name), getattr(after, name), atol=1e-3)
    assert "against low" in before.headline


def test_intervals_outcomes_and_plots(fit):
    fit = dataclasses.replace(fit, intervals=wg.bootstrap(DATA.responses, fit, 20, **SEED))
    new = fit.relabel(ORDER, NAMES)
    np.testing.assert_array_equal(new.intervals.theta_low, fit.intervals.theta_low[:, ORDER])
    means = wg.outcomes(DATA.responses, new, DATA.y)
    np.testing.assert_allclose(
        means.means, wg.outcomes(DATA.responses, fit, DATA.y).means[:, ORDER]
    )
    assert all(name in repr(one) for name in NAMES for one in (new, new.intervals, means))
    plots = wg.plot.profiles(new), wg.plot.outcomes(means), wg.plot.embedding(new, DATA.responses)
    for ax in plots:
        ax.figure.canvas.draw()
        shown = [text.get_text().split()[0] for text in ax.get_legend().get_texts()]
        assert shown == ["low", "$mid^", "high"]
    assert wg.plot.heatmap(new).get_xticklabels()[1].get_text() == "$mid^"


@pytest.mark.parametrize(
    ("order", "names", "message"),
    [
        ([0, 1], None, "each of the classes 0 to 2 once"),
        ([0, 1, 1], None, "once"),
        ([0.0, 1.0, 2.0], None, "once"),
        (None, ["a", "b"], "3 different ones"),
        (None, ["a", "b", "a"], "3 different ones"),
        (None, ["a", "b", " "], "none is empty"),
        (None, "abc", "a list with a text"),
    ],
)
def test_bad_arguments(fit, order, names, message):
    with pytest.raises(wg.WlcmError, match=message):
        fit.relabel(order, names)
