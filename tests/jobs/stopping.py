"""Ways to stop a fit after a given number of passes, over any rows."""

import contextlib
from unittest import mock

from wlcm_gpu._core.monitor import Monitor
from wlcm_gpu._core.tuning import tuned, using


@contextlib.contextmanager
def counted(on_pass=lambda count: None):
    """Yield a list that gains an entry at each pass: whether it was over the responses."""
    passes, tick = [], Monitor.tick

    def counting(monitor, over_responses):
        tick(monitor, over_responses)
        passes.append(over_responses)
        on_pass(len(passes))

    with mock.patch.object(Monitor, "tick", counting):
        yield passes


def interrupt():
    raise KeyboardInterrupt


def stopped_after(count, stop=interrupt):
    return counted(lambda so_far: so_far == count and stop())


def saving_always():
    return using(tuned().replace({"jobs.seconds_between_saves": 0}))
