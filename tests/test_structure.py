"""The seams are typed, and the modules form no cycle."""

import graphlib
import re

import grimp
import pytest

from tests.support import ROOT, python

PLANTED = """
import wlcm_gpu as wg
from wlcm_gpu._core.arrays import Host
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._kernels import classes

def planted(rows: Rows, centers: Host, fit: wg.Fit) -> None:
    rows.scan(classes.assign, centers, None, None, None).kept.scan(classes.item_sums).sizes.sum()
    rows.scan(classes.assign, centers, None, None)  # wrong
    rows.scan(classes.assign, centers, "lables", None, None)  # wrong
    rows.scan(classes.assign, centers, None, None, None).totls  # wrong
    rows.scan(classes.assign, centers, None, None, None).cost.scan(classes.item_sums)  # wrong
    fit.rule.lables(rows)  # wrong
    wg.refine(centers, fit, kernal="fused")  # wrong
    fit.predict(centers, kernel="fast")  # wrong
"""


@pytest.mark.full
def test_mypy_finds_planted_faults_and_nothing_else(tmp_path):
    (tmp_path / "planted.py").write_text(PLANTED)
    printed = python("-m", "mypy", tmp_path / "planted.py", check=False, cwd=ROOT).stdout
    found = {int(line) for line in re.findall(r"planted.py:(\d+): error", printed)}
    assert found == {i for i, line in enumerate(PLANTED.split("\n"), 1) if "# wrong" in line}


def test_no_import_cycle():
    """Imports within functions, and those for types alone, count too."""
    graph = grimp.build_graph("wlcm_gpu", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100
