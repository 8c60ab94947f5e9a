"""How well a mixture fits its answers, and how well it classifies its subjects."""

from typing import Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import diagnostics as kernels
from ..._kernels import structural
from ..job import Options, takes_options
from ..job.gaps import by_answers
from ..job.weights import as_sampling_weights
from ..mixture.families import Ratings
from ..mixture.families.correlated import CorrelatedNormal
from ..mixture.information.sums import floors_of
from ..results.covariate_fit import CovariateFit
from ..results.diagnostics import Diagnostics
from ..results.fitted import unanswered_items
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit
from ..results.transitions import Transitions
from .at_fit import AtFit, at_fit
from .item_levels import ItemLevels, shares_at_nodes
from .patterns import PatternFit, pattern_fit

_MOST_COLUMNS = 4000  # levels, or items, whose pairs are counted


@takes_options
def diagnostics(responses: UserArray, fit: RefinedFit, **options: Unpack[Options]) -> Diagnostics:
    """G² and X², the residual of each pair of items, and the classification table.

    G² and X² set the model against the table of all patterns of answers, so they need a few items
    with levels. With gaps, that table is itself fitted by EM. The pairs show which items are
    related beyond what the classes explain. They are left out past 4,000 levels or items.

    Parameters
    ----------
    responses : array of shape (N, J)
        Those of the fit.
    fit : RefinedFit
        From `lca`, `refine`, or `covariates` in one step.
    kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `bootstrap`.

    Returns
    -------
    Diagnostics
        With `g2`, `x2`, `df`, `pairs` (J, J), `classification` (K, K) and `odds` (K,). Its `table`
        ranks the pairs.

    Examples
    --------
    >>> votes = wg.simulate("bernoulli", 900, 6, 2, rho=0.9, random_state=0).responses
    >>> checks = wg.diagnostics(votes, wg.lca(votes, 2, random_state=0))
    >>> checks.df, checks.pairs.shape
    (50, (6, 6))
    """
    if isinstance(fit, Transitions):
        raise InputError("diagnostics takes one wave. Pass that, with its own fit from lca.")
    with at_fit("diagnostics", responses, fit, options) as found:
        rows = by_answers(found.model.given, 0)
        classification = found.posterior.weighted(rows.weights).scan(structural.agreement)
        shares = classification.with_labels[0].sum(axis=1) / classification.with_labels.sum()
        shares = shares if isinstance(fit, CovariateFit) else found.parameters.prior.shares[0, 0]
        levels = ItemLevels.of(fit.rule, ~unanswered_items(fit))
        at_nodes, plain = shares_at_nodes(fit.rule.family, shares), rows.in_units(None, None)
        plain = as_sampling_weights(plain) if found.sampling else plain  # which count subjects

        if isinstance(fit, CovariateFit):
            patterns = PatternFit.none("each subject has shares of its own")
        elif levels.are_all:
            patterns = pattern_fit(plain, levels, at_nodes, fit.n_parameters, found.sampling)
        else:
            patterns = PatternFit.none("not all items have a few levels")
        pairs, pairs_df = _pairs(plain, levels, at_nodes)
        return Diagnostics(
            **patterns._asdict(),
            pairs=pairs,
            pairs_df=pairs_df,
            correlations=None if levels.are_all else _correlations(found, fit.rule, shares),
            classification=classification.with_labels[0],
            entropy=fit.entropy,
            items=fit.items,
            class_names=fit.class_names,
        )


def _pairs(rows: Rows, levels: ItemLevels, shares: Host) -> tuple[Host | None, Host | None]:
    """(J, J): Σ (n - e)² / e over each two items' table, and its degrees of freedom."""
    if max(rows.n_items, len(levels.items)) > _MOST_COLUMNS:
        return None, None
    found = np.full((2, rows.n_items, rows.n_items), np.nan)
    items, firsts, sizes = np.unique(levels.items, return_index=True, return_counts=True)
    if len(items) > 1:
        owners = np.repeat(np.arange(len(items)), sizes)
        observed = _pair_counts(rows, levels, firsts, owners)

        def by_pair(values: Host) -> Host:
            return np.add.reduceat(np.add.reduceat(values, firsts), firsts, axis=1)

        together = by_pair(observed)
        expected = levels.probabilities.T * shares @ levels.probabilities
        expected = np.maximum(together[np.ix_(owners, owners)] * expected, 1e-9)
        is_known = (together > 1e-9 * together.max()) & ~np.eye(len(items), dtype=bool)
        own = by_pair((observed - expected) ** 2 / expected), np.outer(sizes - 1, sizes - 1)
        is_known &= np.outer(sizes > 1, sizes > 1)
        found[:, items[:, None], items] = np.where(is_known, own, np.nan)
        found = (found + found.mT) / 2  # which differ by rounding
    return found[0], found[1]


def _pair_counts(rows: Rows, levels: ItemLevels, firsts: Host, owners: Host) -> Host:
    """(m, m): the weight of each two levels. An item's first is what its others leave."""
    others = np.delete(np.arange(len(owners)), firsts)
    args = levels.items[others], levels.values[others], levels.items[firsts]
    counts = rows.scan(
        kernels.pair_counts, *args, width=len(owners), sums=len(owners) // 16 + 1
    ).total
    change, columns = np.zeros((len(owners), len(counts))), np.arange(len(others))
    change[others, columns], change[firsts[owners[others]], columns] = 1, -1
    change[firsts, len(others) + (np.arange(len(firsts)) if rows.frame.gaps else 0)] = 1
    return np.maximum(change @ counts @ change.T, 0)


def _correlations(found: AtFit, rule: Mixture, shares: Host) -> Host | None:
    """(J, J): of the residuals within the classes, among those who answered both items."""
    is_independent = np.zeros(rule.shape[1], bool)
    for (family, items), _ in rule.parts:
        relates = family.is_given_totals or family.has_factor
        is_independent[list(items)] = not (
            relates or isinstance(family, Ratings | CorrelatedNormal)
        )
    if not is_independent.any() or len(is_independent) > _MOST_COLUMNS:
        return None
    rows, means = found.model.given, rule.family.expected(found.parameters.family)[0, 0]
    args = means, floors_of(rows, shares), found.posterior.blockwise
    products, *with_gaps = rows.scan(
        kernels.residual_products, *args, sums=rows.n_items // 16 + 1
    ).total
    deviations = np.sqrt(with_gaps[0] if with_gaps else products.diagonal()[:, None])
    is_known = np.outer(is_independent, is_independent) & ~np.eye(len(products), dtype=bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(is_known, products / deviations / deviations.T, np.nan)
