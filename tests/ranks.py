"""Ending a rank. Import this before its group is made.

Gloo's threads last as long as anything refers to the group, and one that is still busy as Python
exits aborts the process. So a rank makes sure that they have ended, and does not leave it to luck.
"""

import gc
from pathlib import Path

import torch.distributed as dist

# Torch imports this in passing, and its functions keep the group of that moment as a default.
import torch.distributed.nn  # noqa: F401


def assert_gloo_has_ended():
    threads = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    assert not [name for name in threads if "gloo" in name], "something still holds the group"


def leave():
    dist.destroy_process_group()
    gc.collect()
    assert_gloo_has_ended()
