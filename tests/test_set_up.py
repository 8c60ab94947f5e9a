"""Installs, the compile cache, and processes in unusual states."""

import json
import os
import pty
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import wlcm_gpu as wg
from tests.support import FORMS, ROOT, python

pytestmark = pytest.mark.full

# The seeding kernel compiles quickest.
COMPILE = """
import numpy as np
from wlcm_gpu._kernels.cpu import runtime, seeds
picks, items = np.empty((1, 1, 2), int), np.array([[[0.0, 0, 9]]])
uniforms = np.full((1, 1, 2, 1), 0.1)
runtime.run(seeds.sweep, 1, items, np.ones((1, 3)), np.empty((1, 1, 0)), uniforms, picks)
assert picks.tolist() == [[[0, 2]]]
print("compiled" if seeds.sweep.stats.cache_misses else "cached")
"""


def test_an_editable_install_after_a_used_plain_one(tmp_path):
    """The README's two commands. The dependencies are borrowed from this environment."""
    checkout, elsewhere, venv = tmp_path / "checkout", tmp_path / "elsewhere", tmp_path / "venv"
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "wlcm_gpu", checkout / "wlcm_gpu", ignore=unwanted)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, checkout)
    elsewhere.mkdir()
    python("-m", "venv", "--without-pip", venv)
    packages = Path(sysconfig.get_path("purelib", vars={"base": venv}))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    variables = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}

    def run(program, *args):
        command = [venv / "bin" / program, *map(str, args)]
        return subprocess.check_output(command, cwd=elsewhere, env=variables, text=True)

    install = "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"
    run("python", *install, checkout)
    run("wlcm-gpu", "demo")
    shutil.copy(FORMS / "clean.csv", elsewhere)
    run("wlcm-gpu", "fit", "clean.csv", "--method", "lca", "--out", "results")
    assert (elsewhere / "results" / "report.html").exists()
    assert json.loads(run("wlcm-gpu", "bench", "--shape=500,20,2", "--library=numpy", "--json"))
    run("python", *install, "--editable", checkout)
    assert not (packages / "wlcm_gpu").exists()
    np.save(elsewhere / "r.npy", wg.simulate("binomial", 40_000, 50, 3, 4, dtype="int8").responses)
    assert json.loads(run("wlcm-gpu", "fit", "r.npy", "-k", 3, "--json"))["kernel"] == "fused"
    assert not list(checkout.rglob("*.nbi"))


def compile_once(**variables):
    return python("-c", COMPILE, env={"NUMBA_CACHE_DIR": ""} | variables).stdout.strip()


def test_the_cache_is_in_the_users_folder_and_is_rebuilt_if_damaged(tmp_path):
    home = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    assert compile_once(**home) == "compiled"
    (code,) = tmp_path.rglob("*.nbc")
    whole = code.read_bytes()
    code.write_bytes(whole[:5000] + bytes(100) + whole[5100:])
    assert [compile_once(**home), compile_once(**home)] == ["compiled", "cached"]


def test_an_unwritable_cache_is_skipped_and_a_terminal_is_told_of_the_wait(tmp_path):
    (tmp_path / "file").touch()
    screen, terminal = pty.openpty()
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    subprocess.run([sys.executable, "-c", COMPILE], env=variables, stderr=terminal, check=True)
    os.close(terminal)
    assert b"Compiling the fused kernels" in os.read(screen, 1000)
    os.close(screen)


@pytest.mark.parametrize("fault", ["sys.modules['llvmlite'] = None", "os.environ[JIT] = '1'"])
def test_without_a_working_numba(fault):
    code = f"""
import os, sys, pytest, wlcm_gpu as wg
JIT = "NUMBA_DISABLE_JIT"
{fault}
data = wg.simulate("binomial", 20_000, 50, 3, 4, random_state=0)
with pytest.warns(RuntimeWarning, match="Numba does not work"):
    fit = wg.sck(data.responses, 3)
with pytest.raises(wg.MissingExtraError, match="need Numba"):
    wg.sck(data.responses, 3, kernel="fused")
print(fit.info.kernel, wg.metrics.hamming_error(data.labels, fit.labels))
"""
    assert python("-c", code).stdout.split() == ["portable", "0.0"]


def test_an_import_and_a_fused_fit_after_the_main_thread_has_ended():
    code = """
import threading
def work():
    threading.main_thread().join()
    import wlcm_gpu as wg
    responses = wg.simulate("binomial", 100_000, 50, 3, 4, dtype="int8").responses
    print(wg.sck(responses.astype(">i2"), 3).info.kernel)
threading.Thread(target=work).start()
"""
    done = python("-c", code)
    assert done.stdout.strip() == "fused", done.stderr
