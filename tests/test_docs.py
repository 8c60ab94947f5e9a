"""Every example in the docs runs. A page's examples share a namespace and a folder."""

import re
import shlex
import shutil

import pytest

from tests.support import FORMS, ROOT
from wlcm_gpu._cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("survey.csv", "new.csv"):
        shutil.copy(FORMS / "clean.csv", name)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for language, code in EXAMPLE.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in re.findall(r"^wlcm-gpu (.*)", code, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
