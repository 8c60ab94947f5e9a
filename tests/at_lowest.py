"""Run by .ci/run, with the versions of lowest.txt first on the path."""

import importlib.metadata
import tomllib

import numpy as np
import pytest
import scipy.sparse
import torch

import wlcm_gpu as wg
from tests.support import FORMS, ROOT, assert_same_classes, with_gaps


def test_these_are_the_declared_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for name, least in (need.split(",")[0].split(">=") for need in project["dependencies"]):
        assert importlib.metadata.version(name) in (least, f"{least}.0", f"{least}.0.0")


@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_fits(clear, method):
    for responses in (clear.responses, scipy.sparse.csr_array(clear.responses)):
        assert_same_classes(method(responses, 3, random_state=0).labels, clear.labels)
    for seed in range(4):  # some of which number the classes anew
        gapped = with_gaps(clear.responses, 0.1, seed)
        gapped[0] = np.nan
        with pytest.warns(wg.DataWarning, match="no answers"):
            fit = method(torch.tensor(gapped), 3, nan_policy="omit", random_state=seed)
        assert fit.labels[0] == -1


def test_the_fused_kernels_an_estimator_and_a_file(clear):
    assert_same_classes(wg.sck(clear.responses, 3, kernel="fused").labels, clear.labels)
    assert_same_classes(wg.SCK(3).fit_predict(clear.responses), clear.labels)
    assert wg.read_responses(FORMS / "google-forms.csv").values.shape[1] == 4
