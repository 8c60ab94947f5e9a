"""The command, after which no thread of gloo may be left: it could abort Python's exit."""

import gc
import sys
from pathlib import Path

from wlcm_gpu._cli import main

gc.disable()  # so that nothing is tidied by luck
assert main(sys.argv[1:]) == 0
threads = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
assert not [name for name in threads if "gloo" in name]
