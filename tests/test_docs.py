"""Every example in the docs runs, and every link leads somewhere.

A page's examples share a namespace and a folder.
"""

import doctest
import inspect
import re
import shlex
import shutil

import numpy as np
import pytest

import wlcm_gpu as wg
from tests.rows.test_sharded import LOOPBACK
from tests.support import FORMS, ROOT, python
from wlcm_gpu._cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh|diff)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SLOW = {"README", "distributed", "gpu", "long-jobs", "pytorch-example", "timing-your-machine"}


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors_of(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\(([^)#]+)", prose_of(PAGES[0])))
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} <= linked


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.full] * (page.stem in SLOW)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("survey.csv", "new.csv"):
        shutil.copy(FORMS / "clean.csv", name)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for language, code in EXAMPLE.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        if language == "diff":  # an edit of one line of the description
            draft, (old, new) = tmp_path / "columns.csv", (one[1:] for one in code.splitlines())
            assert f"\n{old}" in draft.read_text()
            draft.write_text(draft.read_text().replace(f"\n{old}", f"\n{new}"))
        for line in re.findall(r"^wlcm-gpu (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.full
def test_the_commands_under_torchrun(tmp_path, monkeypatch):
    """On 127.0.0.1 alone, and on the CPU where the page asks for GPUs."""
    monkeypatch.chdir(tmp_path)
    responses = wg.simulate("poisson", 800, 40, 8, 4, random_state=0).responses
    for name in ("responses.npy", "large.npy"):
        np.save(name, responses)
    text = "".join(page.read_text("utf-8") for page in PAGES).replace("cuda", "cpu")
    commands = re.findall(r"^torchrun (.* -m wlcm_gpu .*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        python("-m", "tests.jobs.torchrun", *command.split(), env=LOOPBACK)
        assert (tmp_path / "results" / "labels.csv").exists()
        shutil.rmtree("results")


def public_callables():
    for module in (wg, wg.metrics, wg.theory, wg.plot, wg.nn):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value) or callable(getattr(value, "fit", None)):
                yield value
    yield from (wg.Fit.predict, wg.Fit.distances, wg.Fit.embed, wg.RefinedFit.predict_proba)
    yield from (wg.RefinedFit.log_prob, wg.RefinedFit.sample)
    yield wg.Fit.expected
    yield from (wg.Fit.impute, wg.Fit.relabel)
    yield from (wg.GradeFit.predict, wg.Transitions.predict, wg.Transitions.predict_proba)
    yield from (wg.Transitions.log_prob, wg.Transitions.sample)
    yield from (wg.Transitions.expected, wg.Transitions.impute)


@pytest.mark.parametrize(
    "function", list(public_callables()), ids=lambda function: function.__name__
)
def test_a_docstring_names_every_parameter_and_its_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert inspect.isclass(function) or "\nReturns\n---" in text
    described = set(re.findall(r"\w+", text.partition("\nParameters\n---")[2]))
    # A function that draws no random numbers and takes no weights still lets those options pass.
    assert set(signature.parameters) - described <= {
        "self",
        "random_state",
        "sample_weight",
        "sampling_weights",
        "nan_policy",
    }
    assert all(p.kind is not p.VAR_KEYWORD for p in signature.parameters.values())
    example = doctest.DocTestParser().get_doctest(
        text, {"wg": wg, "np": np}, function.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def test_the_reference_names_the_whole_api():
    named = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    for module in (wg, wg.metrics, wg.theory, wg.plot, wg.nn):
        assert set(module.__all__) <= named
