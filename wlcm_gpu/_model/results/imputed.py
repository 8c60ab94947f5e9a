"""Rows with their gaps filled by a fit, in the form in which they were given."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import item_bytes
from ..._core.errors import InputError, InputTypeError
from ..._core.place import to_host
from ..._kernels import cells, gaps
from ..._rows.tables import TableSource, column_order, is_table, with_cells
from ..._solvers.conditioning import checked
from ..job import Job, Options
from ..mixture.families import AnyFamily
from ..mixture.families.binomial import Binomial
from ..mixture.families.mixed import Mixed
from .expected import Expectation
from .fitted import Fitted, host_theta
from .mixture_rule import Mixture
from .rule import Rule

_MOST_COUNTS = 1000  # that may be a binomial item's likeliest: each costs a product with all rows


class Levels(NamedTuple):
    """The answers that may be each item's likeliest. What only pads them has no chance."""

    values: Host  # (L, J), rising
    chances: Host  # (L, K, J)

    @staticmethod
    def blank(n_levels: int, k: int, n_items: int) -> "Levels":
        """Without a chance for any."""
        return Levels(np.zeros((n_levels, n_items)), np.zeros((n_levels, k, n_items)))


def allowing_gaps(options: Options) -> Options:
    """Unless the caller has said otherwise."""
    return options | Options(nan_policy=options.get("nan_policy") or "omit")


def check_imputing(
    rule: Rule, likeliest: object, given: Sequence[object], items: Sequence[str] | None
) -> bool:
    """`likeliest`, if it suits the rule, and if the result can have the columns that were given."""
    if not isinstance(likeliest, bool | np.bool_):
        raise InputTypeError(f"likeliest is {likeliest!r}; pass True or False.")
    if likeliest and not isinstance(rule, Mixture):
        raise InputError(
            "A fit by SCK or RMK knows each class's mean answer, but not its likeliest. Use lca or "
            "refine, with family='categorical' for nominal codes; or leave out likeliest."
        )
    for source in given:
        if isinstance(source, TableSource) and column_order(source.names, items) is not None:
            raise InputError(
                "The loader's tables have other columns than the fit's items, or another order, "
                "which one filled array would not show. Call impute on each table, or make the "
                "loader yield the columns in the order of the fit's items."
            )
    return bool(likeliest)


def imputed(fit: Fitted, rule: Rule, job: Job[bool]) -> UserArray:
    """(N, J): the job's rows, filled. Its settings say whether with the likeliest levels."""
    _check_digits(job)
    found = checked(job.rows, partial(Expectation.of, fit, rule))
    levels = Levels.blank(0, *found.profiles.shape)
    if job.settings:
        assert isinstance(rule, Mixture)
        levels = _levels_of_fit(fit, rule)
    args = found.factors.blockwise, found.profiles[None], found.bounds, *levels, job.dtype
    filled = job.rows.widened().scan(gaps.imputed, *args, width=fit.n_items, planes=3)
    return job.per_row(filled.rows)


def as_given(responses: object, items: Sequence[str] | None, filled: UserArray) -> UserArray:
    """The filled rows as a table, if the responses were one."""
    return with_cells(responses, items, to_host(filled)) if is_table(responses) else filled


def _check_digits(job: Job[bool]) -> None:
    """Raise for integers that would not come back as they are."""
    stored, dtype = job.rows.storage.dtype, job.dtype if job.home.has_float64 else "float32"
    if "int" not in stored or item_bytes(stored) < item_bytes(dtype):
        return
    peak = job.rows.scan(cells.peak).value.max()
    if peak >= 2.0 ** (np.finfo(dtype).nmant + 1):
        raise InputError(
            f"Integers near {peak:.3g} would lose their last digits in {dtype}. Convert the rows "
            "to floats if that is no loss."
        )


def _levels_of_fit(fit: Fitted, rule: Mixture) -> Levels:
    """With chances for each factor of an `Expectation`, whose last is an offset and has none.

    A class without any answer to an item has the chances of the others.
    """
    values, chances = _levels(rule.family, rule.parameters.family)
    known = ~np.isnan(host_theta(fit)[0])
    sizes = np.where(known, to_host(fit.class_sizes).astype(float)[:, None], 0)
    of_others = (chances * sizes).sum(axis=1, keepdims=True) / np.maximum(sizes.sum(axis=0), 1e-300)
    if rule.family.has_factor:
        values, chances = _levels(*rule.family.at_nodes(rule.parameters.family))
        known = known.repeat(chances.shape[1] // len(known), axis=0)
    return Levels(values, np.pad(np.where(known, chances, of_others), [(0, 0), (0, 1), (0, 0)]))


def _levels(family: AnyFamily, parameters: Any) -> Levels:
    k, n_items = family.expected(parameters).shape[2:]
    if isinstance(family, Mixed):
        parts = [_levels(part.family, p) for part, p in zip(family.parts, parameters, strict=True)]
        whole = Levels.blank(max(len(own.values) for own in parts), k, n_items)
        for part, own in zip(family.parts, parts, strict=True):
            for array, of_part in zip(whole, own, strict=True):
                array[: len(of_part), ..., list(part.items)] = of_part
        return whole
    if isinstance(family, Binomial):
        return _counts(family, parameters)
    if (found := family.categories(parameters)) is None:
        return Levels.blank(0, k, n_items)
    values = np.repeat(np.array(found.levels, float)[:, None], n_items, axis=1)
    return Levels(values, found.probabilities[0, 0].swapaxes(0, 1))


def _counts(family: Binomial, parameters: Any) -> Levels:
    """A binomial's mode is next to its mean, and a mixture's lies among those of its classes."""
    means = family.expected(parameters)[0, 0]
    low, high = np.floor(means.min(axis=0)), np.minimum(np.ceil(means.max(axis=0)), family.trials)
    if (n_counts := int((high - low).max()) + 1) > _MOST_COUNTS:
        raise InputError(
            f"The likeliest answer to a binomial item may be any of {n_counts:,} counts, which are "
            f"too many to try; the most is {_MOST_COUNTS:,}. Leave out likeliest to get its mean."
        )
    values = np.minimum(low + np.arange(n_counts)[:, None], high)
    odds, offsets = (array[0, 0] for array in family.natural(parameters))
    logs = values[:, None] * odds[:, 0] - offsets + np.asarray(family.log_base(values))[:, None]
    return Levels(values, np.exp(logs))
