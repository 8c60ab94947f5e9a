"""The passes that sum a mixture's information, in its family's coordinates and then its prior's.

The observed information is that of the complete data less the missing information, which is the
posterior covariance of the complete data's gradient (Louis).
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.errors import InputError
from ...._core.rows import Rows
from ...._kernels import information, path_information
from ...._rows.local import DenseStorage
from ...._solvers.starts import each
from ..derivatives import Derivatives, derivatives_of
from ..model import MixtureModel
from ..priors import Logit, LogitChain, MarkovChain, OverWaves, Shares
from ..priors.logit import Layout
from ..records import Parameters
from .polish import one_subject, polished

MOST_PARAMETERS = 4000  # a matrix then takes 128 MB, and several are held
_NEGLIGIBLE = 1e-4  # a posterior over its class's prior. It may move an error's 4th digit.
_MANY_VALUES = 2**18  # from which it pays to leave those out
LEAST_ROWS = 2**12  # of a block: in a shorter one, the many small steps would outweigh the large
_VALUES_AT_ONCE = 2**22  # of several waves, which are copied to lie side by side


class TooManyParametersError(InputError):
    """The information matrix would be too large."""


class Information(NamedTuple):
    """Sums over the subjects, with their weights w and their scores s."""

    family: Derivatives[Any]
    layout: Layout  # of the prior's coordinates, which are logits (R, K, P)
    members: Host  # (R, K): the weight that goes from each origin to each class
    gradient: Host  # Σ w s
    complete: Host  # the complete data's information
    missing: Host
    products: Host  # Σ w s s', or Σ w² s s' for sampling weights
    unit: float  # the weight of one subject
    is_rough: bool  # whether some products may have been taken in float32
    has_converged: bool = True

    @property
    def n_subjects(self) -> float:
        """Their weight."""
        return float(self.members[0].sum())


def check_size(
    family: Derivatives[Any],
    of_prior: int = 0,
    remedy: str = "For one wave without covariates, bootstrap takes a model of any size",
) -> None:
    """Raise unless the matrix is small enough. `of_prior` counts the prior's coordinates."""
    if (count := family.k * family.size + of_prior) > MOST_PARAMETERS:
        raise TooManyParametersError(
            f"The information matrix would have {count:,} parameters, counting any that the "
            f"classes share once for each, and may have {MOST_PARAMETERS:,}. {remedy}."
        )


def information_of(
    model: MixtureModel, parameters: Parameters, sampling: bool, posterior: Rows | None = None
) -> Information:
    """At the maximum next to one start. Under `Shares`, its `posterior` may save a pass."""
    if not isinstance(model.prior, Shares | MarkovChain | Logit | LogitChain):
        raise InputError(f"The {model.prior.name} prior has no standard errors. Use bootstrap.")
    nearer, is_near = polished(model, parameters, sampling)
    if isinstance(model.prior, Shares):
        posterior = posterior if nearer is parameters else None
        (found,), _ = under_shares(model, [nearer], sampling, posterior)
    else:
        found = _over_paths(model, nearer, sampling)
    return found._replace(has_converged=is_near)


def under_shares(
    model: MixtureModel,
    mixtures: Sequence[Parameters],
    sampling: bool,
    posterior: Rows | None = None,
) -> tuple[list[Information], Host]:
    """Each mixture's, in one pass; and the `products` of all their scores side by side."""
    import scipy.linalg
    import scipy.sparse as sparse

    rows = model.given
    families = tuple(derivatives_of(model.family, one.family) for one in mixtures)
    shares = [one.prior.shares[0, 0] for one in mixtures]
    for family in families:
        check_size(family)
    if posterior is None:
        side_by_side = [model.classify(one, "probabilities").collect() for one in mixtures]
        posterior = rows.align(rows.place.xp.concat(side_by_side, axis=2))
    floors = floors_of(rows, np.concatenate(shares))
    k, size = len(floors), max(family.size for family in families) + 1
    found = rows.scan(
        information.score_sums,
        families,
        floors,
        sampling,
        posterior.blockwise,
        width=max(2 * size, rows.n_items) * (2 if rows.place.on_host else k),
        sums=k * k * size // 32,
        least_rows=LEAST_ROWS,
        threaded=True,
    )

    changes = [_to_logits(one.size, own) for one, own in zip(families, shares, strict=True)]
    change = sparse.block_diag(changes, format="csr")
    by_weight = change @ found.products @ change.T  # Σ w s s'
    products = change @ found.sampled @ change.T if sampling else by_weight
    curvatures = _by_family(found.curvatures, [(one.k, one.size) for one in families])
    squares = _by_family(found.squares, [(one.k, one.size + 1) for one in families])

    def of_mixture(i: int, span: slice) -> Information:
        to_logits, members = changes[i], squares[i][:, -1, -1]
        of_shares = members.sum() * (np.diag(shares[i]) - np.outer(shares[i], shares[i]))
        second_moments = to_logits @ scipy.linalg.block_diag(*squares[i]) @ to_logits.T
        return Information(
            family=families[i],
            layout=Layout.of(1),
            members=members[None],
            gradient=to_logits @ squares[i][:, -1].ravel(),
            complete=scipy.linalg.block_diag(*curvatures[i], of_shares),
            missing=second_moments - by_weight[span, span],
            products=products[span, span],
            unit=one_subject(members.sum() / found.subjects.item(), sampling),
            is_rough=bool(floors.any()) or rows.frame.dtype == "float32",
        )

    spans = information.spans_of(one.shape[0] for one in changes)
    return [of_mixture(i, span) for i, span in enumerate(spans)], products


def floors_of(rows: Rows, shares: Host) -> Host:
    """(K,): the posteriors below which a row adds next to nothing to a class's sums."""
    return shares * (_NEGLIGIBLE if rows.shortcuts.allowed and rows.n_stored >= _MANY_VALUES else 0)


def _by_family(flat: Host, shapes: list[tuple[int, int]]) -> list[Host]:
    """Matrices (K, D, D) for each K and D, from all of them in a row."""
    spans = information.spans_of(k * size * size for k, size in shapes)
    return [flat[span].reshape(k, d, d) for span, (k, d) in zip(spans, shapes, strict=True)]


def _to_logits(size: int, shares: Host) -> Any:
    """From each class's coordinates with its log-share, to all classes' and then their logits."""
    import scipy.sparse as sparse

    identity = np.eye(len(shares) * (size + 1))
    is_share = np.arange(len(identity)) % (size + 1) == size
    of_logits = identity[is_share] - np.outer(shares, is_share)
    return sparse.csr_array(np.vstack([identity[~is_share], of_logits]))


def _over_paths(model: MixtureModel, parameters: Parameters, sampling: bool) -> Information:
    import scipy.linalg

    rows, prior, own = model.given, model.prior, parameters.prior
    if isinstance(prior, MarkovChain):  # its probabilities are logits with an intercept alone
        prior = LogitChain(prior.n_waves, prior.stationary)
        own = prior.at_chain(own.initial[0, 0], own.moves[0, 0])
        rows = rows.beside(rows.align(np.ones((1, rows.n_rows, 1), rows.frame.dtype)))
    assert isinstance(prior, Logit | LogitChain)
    assert rows.side is not None
    family = derivatives_of(model.family, parameters.family)
    layout = prior.layout(own.coef.shape[2])
    coef = layout.by_origin(own.coef[0])
    check_size(family, coef.size)

    def sums(answers: Rows, scores: Rows, side: Rows) -> tuple[Host, ...]:
        size, k = family.k * family.size + coef.size, coef.shape[2]
        args = family, sampling, scores.blockwise, side.blockwise, coef
        width = 4 * k * size // answers.n_problems + 1
        found = answers.scan(path_information.path_sums, *args, width=width, sums=size // 64 + 1)
        return tuple(vars(found).values())

    scores = model.likelihood.scores(parameters.family, family.k)
    if isinstance(model.prior, OverWaves):
        chain = model.prior
        parts = _side_by_side(rows, chain.own_scores(scores, rows), chain.subjects(rows.side))
        total = sums(*next(parts))
        for part in parts:
            total = each(np.add, total, sums(*part))
    else:
        total = sums(rows, scores, rows.side)
    found = path_information.PathSums(*total)
    return Information(
        family=family,
        layout=layout,
        members=found.members,
        gradient=found.gradient,
        complete=scipy.linalg.block_diag(*found.curvatures, *found.logits),
        missing=found.half_squares + found.half_squares.T - found.products,
        products=found.sampled if sampling else found.products,
        unit=one_subject(found.members[0].sum() / found.subjects.item(), sampling),
        is_rough=rows.frame.dtype == "float32",
    )


def _side_by_side(rows: Rows, scores: Rows, side: Rows) -> Iterator[tuple[Rows, Rows, Rows]]:
    """Some subjects at a time: their answers (T, n, J), and their rows of the other two."""
    n_waves, n_subjects, place = scores.n_problems, scores.n_rows, rows.place
    height = max(1, _VALUES_AT_ONCE // (n_waves * rows.n_items))
    for start in range(0, n_subjects, height):
        some = np.arange(start, min(start + height, n_subjects))
        taken = rows.take((some + n_subjects * np.arange(n_waves)[:, None]).reshape(1, -1))
        values = place.put(taken.on_host()) if taken.is_sparse else taken.collect()
        stored = DenseStorage(place.xp.reshape(values, (n_waves, len(some), rows.n_items)))
        own_scores = scores.take(some[None])
        answers = Rows.of(stored, {}, rows.monitor).in_frame(rows.frame)
        yield answers.weighted(own_scores.weights), own_scores, side.take(some[None])
