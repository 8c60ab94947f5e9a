"""A fit in a process of its own: NAME CHECKPOINT RESULT SIGNAL PASS [RANK STORE].

It sends itself the signal after that pass, if it gets so far. If not, it prints its passes, and
then those of the same fit without a checkpoint.
"""

import contextlib
import datetime
import os
import signal
import sys
from pathlib import Path

from tests.jobs.long_calls import CALLS
from tests.jobs.stopping import counted, saving_always, stopped_after

name, checkpoint, result, signal_name, last_pass, *ranks = sys.argv[1:]
rows, function = CALLS[name]
rows, options = rows(), {}
if ranks:
    import torch.distributed as dist

    from tests.ranks import leave

    rank, timeout = int(ranks[0]), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{ranks[1]}", timeout, world_size=2, rank=rank)
    rows, options = rows[400:] if rank else rows[:400], {"group": dist.group.WORLD}

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
number = signal.Signals[signal_name]
# Only a signal that cannot be caught needs the saves along the way.
with (
    saving_always() if number == signal.SIGKILL and int(last_pass) else contextlib.nullcontext(),
    stopped_after(int(last_pass), lambda: os.kill(os.getpid(), number)) as passes,
):
    function(rows, random_state=0, checkpoint=checkpoint, **options).save(result)
with counted() as afresh:
    fit = function(rows, random_state=0, **options)
fit.save(Path(result).with_name(f"afresh-{Path(result).name}"))
print(len(passes), len(afresh))
if ranks:
    del options, fit
    leave()
