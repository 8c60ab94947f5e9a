"""Spare a slow run on many rows most of its passes, by looking ahead on a sample.

This is variance-reduced EM (Chen, Zhu, Teh and Zhang), with the correction made to the parameters.
Let M be a step of EM on all rows, m one on the sample, and θ₀ the last parameters that all rows
have seen. Then a corrected step takes θ to m(θ) + M(θ₀) - m(θ₀). Such steps head for the optimum of
all rows, and not for the sample's.
"""

import math
from typing import Any

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._solvers import sampling
from ..._solvers.em import EMResult, Gain, Limits, em, momentum_after
from ..._solvers.starts import each
from .families.base import LinearForm
from .model import MixtureModel, Point
from .priors import Shares
from .records import Parameters, Statistics


def last_run(
    model: MixtureModel, start: Parameters, limits: Limits, label: bool
) -> EMResult[Parameters, Statistics]:
    """`em` from one start, looking ahead if the rows are many enough for that to pay."""
    form = model.family.linear
    ahead = _Lookahead(model, form) if form and isinstance(model.prior, Shares) else None
    if not (ahead and ahead.pays):
        return em(model, start, limits, label=label)
    if limits.tol is None:
        # Plain steps after a look fall off so fast that they understate what is left.
        limits = limits._replace(nearly_there=tuned().lookahead.nearly_there)
    return em(ahead, start, limits, label=label)


class _Lookahead:
    """A model for `em` with one start, which extrapolates by many corrected steps on a sample.

    `em` judges the result on all rows, as it does any extrapolation.
    """

    def __init__(self, whole: MixtureModel, form: LinearForm[Any, Any]) -> None:
        self._whole, self._form, self.rows = whole, form, whole.rows
        self._tuning = tuning = tuned().lookahead
        self._least_stride = max(tuning.least_stride, whole.rows.n_stored // tuning.most_values)
        self._stride = max(tuning.stride, self._least_stride)
        self._extrapolations = self._streak = 0
        self._rng = np.random.default_rng(0)  # so that a run depends on its start alone
        self._evaluated: Point  # of θ₀: the last that were not taken back
        self._last_step: tuple[Parameters, Parameters] | None = None  # a look's end and its start

    @property
    def pays(self) -> bool:
        """Whether a look is allowed, and its sample neither too small nor too large."""
        return (
            self.rows.n_rows // self._stride >= self._tuning.least_rows
            and self._stride >= self._least_stride
            and "look-ahead" in self.rows.shortcuts.allowed
        )

    @property
    def memory(self) -> tuple[Any, ...]:
        """What it carries from one step to the next."""
        counts = self._stride, self._extrapolations, self._streak
        return counts, self._evaluated, self._last_step, self._rng.bit_generator.state

    @memory.setter
    def memory(self, memory: tuple[Any, ...]) -> None:
        counts, self._evaluated, self._last_step, self._rng.bit_generator.state = memory
        self._stride, self._extrapolations, self._streak = counts

    def prepare(self) -> None:
        """Take the sums of all rows that no class changes."""
        self._whole.prepare()

    def reported(self, found: Point) -> float:
        """The log-likelihood of all rows."""
        return self._whole.reported(found)

    def e_step(
        self, parameters: Parameters, label: bool, may_be_rough: bool = False
    ) -> tuple[Point, Rows]:
        """The E-step on all rows."""
        return self._whole.e_step(parameters, label, may_be_rough)

    def gain(self, before: Point, after: Point) -> Gain:
        """The gain on all rows, which also shows whether the last look was good."""
        gain = self._whole.gain(before, after)
        misled = (gain.value + gain.rounding).item() < 0
        self._evaluated = before if misled else after
        if misled:
            self._streak = 0
            self._stride = max(1, self._stride // 2)  # the next sample is larger
        return gain

    def m_step(self, statistics: Statistics, current: Parameters) -> Parameters:
        """The M-step on all rows."""
        return self._whole.m_step(statistics, current)

    def extrapolate(
        self, parameters: Parameters, earlier: Parameters, momentum: Host
    ) -> Parameters:
        """Go on from `parameters`, which are M(θ₀)."""
        self._extrapolations += 1
        is_slow = self._extrapolations > self._tuning.slow
        if self.pays and is_slow and self.rows.shortcuts.take("look-ahead"):
            return self._look(parameters)
        return self._whole.extrapolate(parameters, earlier, momentum)

    def _look(self, parameters: Parameters) -> Parameters:
        # Each time other rows, so that no sample's bias is met twice.
        some = sampling.sample(self._whole.given, self.rows.n_rows // self._stride, self._rng)
        sample = self._whole.of_rows(some).smoothed()
        origin, may_be_rough = self._evaluated.parameters, bool(self._evaluated.is_rough.any())

        def step(start: Parameters) -> Parameters:
            found, _ = sample.e_step(start, label=False, may_be_rough=may_be_rough)
            return sample.m_step(found.statistics, start)

        uncorrected, now, before = step(origin), parameters, origin
        if self._streak and self._last_step:  # go on at the speed of the last look
            before = self._corrected(now, *self._last_step)
        for _ in range(self._count_steps(some.n_rows, parameters)):
            momentum = momentum_after(self._streak, self._tuning.momentum)
            ahead = sample.extrapolate(now, before, np.full((1, 1), momentum))
            before, now = now, self._corrected(step(ahead), uncorrected, parameters)
            # The momentum grows while the sample's step goes the way that the run has been going.
            end, pushed, began = (self._form.feature_means(p.family) for p in (now, ahead, before))
            self._streak = self._streak + 1 if np.vdot(end - pushed, end - began) > 0 else 0
        self._last_step = now, before
        return now

    def _count_steps(self, n_rows: int, parameters: Parameters) -> int:
        """With few rows for each parameter, a long look would follow the sample's noise."""
        steps = math.isqrt(2 * n_rows // self._form.feature_means(parameters.family).size)
        return min(max(self._tuning.least_steps, steps), self._tuning.most_steps)

    def _corrected(
        self, parameters: Parameters, origin: Parameters, goal: Parameters
    ) -> Parameters:
        """`parameters + goal - origin`, but at most halfway to any edge."""
        return Parameters(
            self._form.corrected(parameters.family, origin.family, goal.family),
            self._whole.prior.extrapolate(
                parameters.prior, each(np.subtract, goal.prior, origin.prior)
            ),
        )
