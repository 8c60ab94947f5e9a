from concurrent.futures import ThreadPoolExecutor

import pytest

import wlcm_gpu as wg
from tests.support import ROOT, python

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}


@pytest.mark.full
def test_three_ranks(tmp_path):
    def run(rank):
        return python("-m", "tests.rows.rank", rank, tmp_path / "store", env=LOOPBACK).stdout

    with ThreadPoolExecutor(3) as pool:
        printed = [output.splitlines() for output in pool.map(run, range(3))]
    assert printed[0] == printed[2] == ["agreed", "raised together", "outlived a rank"]
    assert printed[1] == ["agreed", "raised together"]


@pytest.mark.full
def test_the_torchrun_example(tmp_path):
    """torchrun's own rendezvous listens on every interface, so this one goes through a file."""
    launch = "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"
    meeting = (
        "--rdzv-backend=c10d",
        f"--rdzv-endpoint={tmp_path / 'meet'}",
        "--rdzv-conf=store_type=file",
    )
    script = ROOT / "docs" / "torchrun_fit.py", f"file://{tmp_path / 'store'}"
    env = LOOPBACK | {"TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
    done = python(*launch, *meeting, *script, env=env)
    assert done.stdout.count("0.00% misclassified") == 2


def test_something_that_is_no_group(clear):
    with pytest.raises(ValueError, match="init_process_group"):
        wg.sck(clear.responses, 3, group="world")


@pytest.mark.full
@pytest.mark.parametrize("device", ["cpu", "simulated"])
def test_what_a_pass_sends(tmp_path, device):
    def run(rank):
        arguments = rank, tmp_path / "store", device
        return python("-m", "tests.rows.rank_traffic", *arguments, env=LOOPBACK).stdout

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(3))) == ["counted\n"] * 3
