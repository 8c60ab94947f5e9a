"""Progress is a bar on a terminal, and elsewhere plain lines that hold the objective."""

import re
import sys
import types

import numpy as np
import pytest

import wlcm_gpu as wg
from tests.jobs.long_calls import call, gapped, measures, ratings
from tests.jobs.stopping import counted
from wlcm_gpu._core.tuning import Tuning, using

LINE = re.compile(r"wlcm_gpu: (?:(.+): )?(\d+) pass(?:es)?, \S+ s(?:, (\S+) (\S+) on \S+ rows)?")


def lines_of(capsys):
    shown = capsys.readouterr()
    assert not shown.out
    assert "\r" not in shown.err
    return [LINE.fullmatch(line).groups() for line in shown.err.splitlines()]


def every(seconds):
    return using(Tuning().replace({"jobs.seconds_between_lines": seconds}))


@pytest.mark.parametrize(
    ("rows", "family"),
    [
        (ratings, "binomial"),
        (ratings, "ratings"),
        (measures, "normal"),
        (lambda: measures() * 1e20, "normal"),
    ],
)
def test_the_last_line_of_a_mixture_has_its_log_likelihood(rows, family, capsys):
    fit = wg.lca(rows(), 3, family=family, random_state=0, progress=True)
    stage, _, name, value = lines_of(capsys)[-1]
    assert (stage, name) == ("em", "log-likelihood")
    assert float(value) == pytest.approx(fit.log_likelihood, rel=1e-9)


def test_progress_takes_no_pass_that_a_silent_rank_would_not():
    rows = measures() * 1e20
    start = wg.lca(rows, 3, family="normal", random_state=0)
    made = []
    for progress in (False, True):
        with counted() as passes:
            wg.lca(rows, 3, init=start, progress=progress)
        made.append(passes)
    assert made[0] == made[1]


def test_a_resumed_fit_says_so(tmp_path, capsys):
    for is_resumed in (False, True):
        call("sck", checkpoint=tmp_path / "run.npz", progress=True)
        assert (f"resuming from {tmp_path}" in capsys.readouterr().err) == is_resumed


def test_the_inertia_is_in_the_responses_units(capsys):
    rows = gapped() * 1e9
    fit = wg.rmk(rows, 3, nan_policy="omit", random_state=0, progress=True)
    _, passes, name, value = lines_of(capsys)[-1]
    assert (int(passes), name) == (fit.info.passes, "inertia")
    assert float(value) == pytest.approx(np.nansum((rows - fit.theta.T[fit.labels]) ** 2))


def test_lines_come_at_the_tuned_rate(capsys):
    with every(np.inf):
        call("sck", progress=True)
    assert [line[0] for line in lines_of(capsys)] == ["svd", "kmeans", "theta"]
    with every(0):
        call("sck", progress=True)
    residuals = [float(value) for _, _, name, value in lines_of(capsys) if name == "residual"]
    assert residuals[0] > 1e-3 >= residuals[-1]


@pytest.mark.parametrize("watcher", ["terminal", "notebook"])
def test_a_watcher_gets_a_bar(watcher, capsys, monkeypatch):
    import tqdm.auto  # noqa: F401  (before it can take the stand-in for a real notebook)

    if watcher == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        shell = types.SimpleNamespace(kernel=None)
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    call("rmk", progress=True)
    assert re.search(r"\rkmeans: \d+ passes.*inertia", capsys.readouterr().err)
