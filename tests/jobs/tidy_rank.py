"""The command, after which no thread of gloo may be left: it could abort Python's exit."""

import gc
import sys

from tests.ranks import assert_gloo_has_ended
from wlcm_gpu._cli import main

gc.disable()  # so that nothing is tidied by luck
assert main(sys.argv[1:]) == 0
assert_gloo_has_ended()
