"""Spare a slow climb on many rows most of its passes, by looking ahead on a sample."""

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._solvers import sampling
from .._solvers.em import EMResult, Evaluation, Limits, em
from .likelihood import Likelihood, Moments, Parameters

# Set with benchmarks.tuning --method refine.
_STRIDE, _LEAST_STRIDE = 32, 8  # rows for each that is in the sample
_LEAST_ROWS, _MOST_VALUES = 8192, 2**23  # of the sample
_STEPS, _MOMENTUM = 16, 0.8
_SLOW = 1  # overshoots: a climb that needs no more is left alone
# Plain steps after a look fall off so fast that they understate what is left. So looks go on until
# they themselves promise less than this share of what may be left.
_NEARLY_THERE = 0.25


def last_climb(
    model: Likelihood, start: Parameters, limits: Limits, label: bool
) -> EMResult[Parameters, Moments]:
    """`em` from one start, looking ahead if the rows are many enough for that to pay."""
    ahead = _Lookahead(model)
    if not ahead.pays:
        return em(model, start, limits, label=label)
    if limits.tol is None:
        limits = limits._replace(nearly_there=_NEARLY_THERE)
    return em(ahead, start, limits, label=label)


class _Lookahead:
    """A model for `em` with one start, whose overshoot is many steps on a sample of the rows.

    Each of those is corrected by how a step on all rows differed from the sample's own, from the
    same place. So they head for the optimum of all rows, not for the sample's. `em` judges the
    result on all rows, as it does any overshoot.
    """

    def __init__(self, whole: Likelihood) -> None:
        self._whole, self.rows = whole, whole.rows
        self._least_stride = max(_LEAST_STRIDE, whole.rows.n_stored // _MOST_VALUES)
        self._stride = max(_STRIDE, self._least_stride)
        self._overshoots = self._streak = 0
        self._rng = np.random.default_rng(0)  # so that a climb depends on its start alone
        self._log_likelihood = -np.inf
        self._evaluated: Parameters  # the last that were not taken back
        self._last_step: tuple[Parameters, Parameters]  # of the last look: its end and its start

    @property
    def pays(self) -> bool:
        """Whether a look is allowed, and its sample neither too small nor too large."""
        enough = self.rows.n_rows // self._stride >= _LEAST_ROWS
        return (
            enough
            and self._stride >= self._least_stride
            and "look-ahead" in self.rows.shortcuts.allowed
        )

    def expect(self, parameters: Parameters, label: bool) -> tuple[Evaluation[Moments], Rows]:
        """The E-step on all rows."""
        found, labels = self._whole.expect(parameters, label)
        if (found.log_likelihood + found.rounding).item() < self._log_likelihood:
            self._streak = 0
            self._stride = max(1, self._stride // 2)  # it misled, so the next sample is larger
        else:
            self._evaluated, self._log_likelihood = parameters, found.log_likelihood.item()
        return found, labels

    def maximise(self, moments: Moments) -> Parameters:
        """The M-step."""
        return self._whole.maximise(moments)

    def overshoot(self, parameters: Parameters, earlier: Parameters, momentum: Host) -> Parameters:
        """Go on from `parameters`, which are one step past those that were last evaluated."""
        self._overshoots += 1
        if self.pays and self._overshoots > _SLOW and self.rows.shortcuts.take("look-ahead"):
            return self._look(parameters)
        return self._whole.overshoot(parameters, earlier, momentum)

    def _look(self, parameters: Parameters) -> Parameters:
        # Each time other rows, so that no sample's bias is met twice.
        some = sampling.sample(self._whole.given, self.rows.n_rows // self._stride, self._rng)
        sample = self._whole.of_rows(some).smoothed()

        def step(start: Parameters) -> Parameters:
            return sample.maximise(sample.expect(start, label=False)[0].moments)

        uncorrected, now, before = step(self._evaluated), parameters, self._evaluated
        if self._streak:  # go on at the speed of the last look
            before = sample.moved(now, *self._last_step)
        for _ in range(_STEPS):
            inertia = np.full((1, 1), max(_MOMENTUM, self._streak / (self._streak + 3)))
            ahead = sample.overshoot(now, before, inertia)
            before, now = now, sample.moved(step(ahead), uncorrected, parameters)
            means = now.items.means
            onward = np.vdot(means - ahead.items.means, means - before.items.means) > 0
            self._streak = self._streak + 1 if onward else 0
        self._last_step = now, before
        return now
