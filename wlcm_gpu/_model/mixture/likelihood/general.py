"""Passes for any family and any prior of single rows, through their own methods.

A scan takes plain arrays and returns a record with fixed fields, but each part has records of its
own. So the parameters go in as a list of arrays, and the statistics come back joined into one.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.block import Block, Frame
from ...._core.errors import NonFiniteError
from ...._core.place import HOST
from ...._core.results import R, Result, Summed
from ...._core.rows import Rows, Stacked
from ...._kernels import mixture
from ...._kernels.arithmetic import clipped, log_sum_exp, members_of
from ...._kernels.mixture import Keep
from ...._kernels.operand import Cells, widen
from ...._kernels.results import CheckedRows, PerRow
from ...._solvers.starts import arrays_of, each
from ..families.base import AnyFamily
from ..families.records import ItemStatistics
from ..records import EStep, Parameters, Statistics

_IMPOSSIBLE = -1e30  # stands for the logarithm of 0, which would make the entropy NaN


class PriorOfRows(Protocol):
    """What these passes ask of a prior. `RowPrior` documents it."""

    def log_prior(self, parameters: Any, side: Array | None) -> Array: ...
    def statistics(self, current: Any, side: Array | None, weights: Array) -> Any: ...


class _Sums(Result):
    joined: Summed  # (B, S, D): the family's statistics, and then the prior's
    sizes: Summed
    answers: Summed


class _Expectation(Result):
    joined: Summed
    sizes: Summed
    answers: Summed
    log_likelihood: Summed  # these four are as in `mixture.Expectation`
    entropy: Summed
    won: Summed
    kept: Stacked


class _Parts(NamedTuple):
    """What a kernel is told of the model."""

    family: AnyFamily
    prior: PriorOfRows | None
    positions: Parameters  # with each array's position among the kernel's arguments in its place

    def parameters(self, arrays: Sequence[Array]) -> Parameters:
        return each(arrays.__getitem__, self.positions)

    def cells(self, block: Block) -> Cells:
        x = widen(block)
        return x if self.family.takes_sparse else x.as_dense()

    def statistics(
        self, parameters: Parameters, x: Cells, side: Array | None, weights: Array
    ) -> tuple[Any, Any]:
        """The family's and the prior's."""
        of_prior = self.prior and self.prior.statistics(parameters.prior, side, weights)
        return self.family.statistics(parameters.family, x, weights), of_prior


def _joined(block: Block, statistics: tuple[Any, Any], weights: Array) -> Array:
    flat = [block.xp.reshape(one, (*weights.shape[:2], -1)) for one in arrays_of(statistics)]
    return block.xp.concat(flat, axis=2)


def _scores(block: Block, parts: _Parts, *arrays: Array) -> PerRow:
    x = parts.cells(block)
    scores = parts.family.scores(parts.parameters(arrays).family, x)
    return PerRow(block.xp.reshape(scores, (scores.shape[0], -1, x.shape[1])).mT)


def _log_probs(block: Block, parts: _Parts, *arrays: Array) -> PerRow:
    x = parts.cells(block)
    logs = parts.family.log_prob(parts.parameters(arrays).family, x)[:, 0, ...]
    if (scale := block.frame.scale) is not None:  # the density's Jacobian
        logs = logs + x.n_answers[:, None, :] * block.xp.log(cast(Array, scale))
    return PerRow(x.unless_silent(logs).mT)


def _mixed(block: Block, parts: _Parts, side: Array | None, *arrays: Array) -> CheckedRows:
    """From a block of log-likelihoods (B, n, K)."""
    assert parts.prior is not None
    side = None if side is None else block.real(side)
    log_prior = parts.prior.log_prior(parts.parameters(arrays).prior, side)[:, 0, ...]
    log_prior = clipped(log_prior, _IMPOSSIBLE)
    # The prior adds up to 1 but for rounding, which a row without answers would otherwise show.
    logs = log_sum_exp(block.array.mT + log_prior, axis=1) - log_sum_exp(log_prior, axis=1)
    return CheckedRows(logs.mT, check=block.xp.sum(logs))


def _own_terms(block: Block, parts: _Parts, posterior: Array, *arrays: Array) -> PerRow:
    family, x = parts.parameters(arrays).family, parts.cells(block)
    terms = parts.family.own_terms(family, x, block.real(posterior).mT[:, None, ...])
    return PerRow(block.xp.concat(terms, axis=2)[:, 0, ...].mT)


def _sums(block: Block, parts: _Parts, classes: Array, k: int, *arrays: Array) -> _Sums:
    x = parts.cells(block)
    members = mixture.weighted_members(block, x, members_of(block, classes, k))
    statistics = parts.statistics(parts.parameters(arrays), x, None, members.weights)
    return _Sums(_joined(block, statistics, members.weights), members.sizes, members.answers)


def expect(
    block: Block, parts: _Parts, keep: Keep, side: Array | None, *arrays: Array
) -> _Expectation:
    """The E-step on one block."""
    assert parts.prior is not None
    x, parameters = parts.cells(block), parts.parameters(arrays)
    side = None if side is None else block.real(side)
    scores = parts.family.scores(parameters.family, x)
    log_prior = clipped(parts.prior.log_prior(parameters.prior, side), _IMPOSSIBLE)
    posterior = mixture.bayes(block, x, scores + log_prior, keep)
    members = mixture.weighted_members(block, x, posterior.probabilities)
    statistics = parts.statistics(parameters, x, side, members.weights)
    return _Expectation(
        joined=_joined(block, statistics, members.weights),
        sizes=members.sizes,
        answers=members.answers,
        log_likelihood=posterior.log_likelihood,
        entropy=posterior.entropy,
        won=posterior.won,
        kept=posterior.kept,
    )


class Likelihood:
    """For rows that are already in the units to use."""

    def __init__(self, family: AnyFamily, rows: Rows) -> None:
        self.family, self.given, self.rows = family.for_rows(rows), rows, family.view_of(rows)

    @functools.cached_property
    def overall(self) -> Any:
        """The family's sums that no class changes, which may take a pass."""
        return self.family.overall_statistics(self.given)

    def item_statistics(self, statistics: Statistics) -> ItemStatistics[Any]:
        """The sums of an E-step, as the family takes them."""
        sums, answers = statistics.family, statistics.answers
        return ItemStatistics.of(sums, answers, self.overall, self.rows.frame)

    def e_step(self, prior: PriorOfRows, parameters: Parameters, keep: Keep) -> EStep:
        """The posteriors and their statistics, in one pass."""
        parts, side = self._parts(prior, parameters), self.rows.side
        _, starts, k, _ = self.family.expected(parameters.family).shape
        args = parts, keep, None if side is None else side.blockwise, *arrays_of(parameters)
        found = self._scan(expect, args, starts * k)
        of_family, of_prior = self._split(found.joined, parts, parameters, k)
        sums = Statistics(of_family, found.sizes, found.answers, of_prior, found.entropy, found.won)
        return EStep(sums, found.log_likelihood, found.kept, lacks_shared_term=True)

    def scores(self, parameters: Any, width: int) -> Rows:
        """(B, N, S x K): each row's log-likelihood in each class, less the `shared_term`."""
        own = Parameters(parameters, None)
        args = self._parts(None, own), *arrays_of(own)
        return self._scan(_scores, args, width).rows

    def log_probs(self, parameters: Any) -> Rows:
        """(B, N, K): each row's whole log-likelihood in each class of one start.

        It is that of the responses, whatever the units that the family sees them in.
        """
        own, k = Parameters(parameters, None), self.family.expected(parameters).shape[2]
        args = self._parts(None, own), *arrays_of(own)
        return self._scan(_log_probs, args, k, self.given).rows

    def mixed(self, log_probs: Rows, prior: PriorOfRows, parameters: Any) -> Rows:
        """(B, N, 1): the rows' log-likelihoods under a prior, from those in each class."""
        own, side = Parameters(None, parameters), self.rows.side
        args = self._parts(prior, own), None if side is None else side.blockwise, *arrays_of(own)
        return self._scan(_mixed, args, 0, log_probs).rows

    def own_terms(self, parameters: Any, posterior: Rows) -> Rows:
        """`Family.own_terms` side by side, (1, N, K x Q + (J or 1)), for one start."""
        own = Parameters(parameters, None)
        args = self._parts(None, own), posterior.blockwise, *arrays_of(own)
        return self._scan(_own_terms, args, posterior.n_items).rows

    def shared_term(self, parameters: Any, statistics: Statistics) -> Host | float:
        """(B, S): what the sum of those scores lacks that depends on the parameters."""
        return self.family.omitted_term(parameters, self.item_statistics(statistics))

    def sums_by_class(self, classes: Rows, k: int, width: int, current: Any = None) -> Statistics:
        """The statistics of labels (B, N, S), or of probabilities. `width` is S x K."""
        own = Parameters(current, None)
        parts = self._parts(None, own)
        args = parts, classes.blockwise, k, *arrays_of(own)
        found = self._scan(_sums, args, width)
        return Statistics(self._split(found.joined, parts, own, k)[0], found.sizes, found.answers)

    def _scan(
        self,
        kernel: Callable[..., R],
        args: tuple[object, ...],
        width: int,
        rows: Rows | None = None,
    ) -> R:
        """A pass for `width` classes."""
        width = self.family.held_by_row(width, self.rows.n_items)
        planes = len(self.family.linear.features) if self.family.linear else 0
        sums = self.family.sums_per_item
        try:
            return (rows or self.rows).scan(kernel, *args, width=width, planes=planes, sums=sums)
        except NonFiniteError:
            raise NonFiniteError(
                f"The {self.family.description} family, or its prior, gave NaN or infinity. Look "
                "for answers that it cannot take, in rows without weight too, or fit fewer classes."
            ) from None

    def _parts(self, prior: PriorOfRows | None, parameters: Parameters) -> _Parts:
        counter = itertools.count()
        return _Parts(self.family, prior, each(lambda _: next(counter), parameters))

    def _split(
        self, joined: Host, parts: _Parts, parameters: Parameters, k: int
    ) -> tuple[Any, Any]:
        """The statistics as records again. Those of one made-up row show their names and shapes."""
        side = None if self.rows.side is None else np.ones((1, 1, self.rows.side.n_items))
        frame = Frame("float64", gaps=self.rows.frame.gaps)
        row = widen(Block(np.ones((1, 1, self.rows.n_items)), None, 0, frame, HOST))
        first_start = each(lambda array: array[:1, :1], parameters)
        example = parts.statistics(first_start, row, side, np.zeros((1, 1, k, 1)))
        if any(one.shape[2:3] != (k,) for one in arrays_of(example[0])):
            raise TypeError(
                f"The {self.family.name} family's statistics must each be (B, S, K, ...)."
            )

        ends = np.cumsum([one.size for one in arrays_of(example)])
        pieces = iter(np.split(joined, ends[:-1], axis=2))
        return each(lambda one: next(pieces).reshape(*joined.shape[:2], *one.shape[2:]), example)
