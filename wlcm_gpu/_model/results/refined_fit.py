"""The record that `lca` and `refine` return."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

from ..._core.arrays import Host, UserArray
from ..._core.checks import Seed, check_count, generator
from ..._core.place import Place, to_host
from ..._core.uncompiled import not_compiled
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from . import summary
from .classes import Names, in_order
from .fit import Fit
from .fitted_mixture import FittedMixture
from .mixture_rule import Mixture
from .sample import Sample, drawn_responses
from .storage import Fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RefinedFit(FittedMixture, Fit, tag="RefinedFit"):
    """A mixture model fitted by EM. Labels are the most probable classes.

    Attributes
    ----------
    family : str, or a tuple with one for each item
        The family that was asked for, or that "auto" picked.
    likelihood : str
        The family whose likelihood was maximised: "exponential" for "uniform", and "mixed" for
        items of several families.
    class_shares : array of shape (K,)
        The mixing proportions.
    log_likelihood, n_parameters, aic, bic
        The fit's criteria.
    entropy : float
        1 - (the posterior's entropy) / (N log K); 1 if every subject's class is certain.
    history : tuple of float
        The log-likelihood at each iteration; for "ratings", less its penalty.
    """

    rule: Mixture
    likelihood: str
    class_shares: UserArray
    entropy: float
    history: tuple[float, ...]

    @property
    def headline(self) -> str:
        family = self.rule.family.description
        if isinstance(self.family, str) and self.family != self.likelihood:
            family = f"{self.family}, by the {self.likelihood} quasi-likelihood"
        method = self.method.upper()
        if math.isnan(self.log_likelihood):
            size = f"{self.n_items:,} items, {self.n_clusters} classes"
            return f"{method} model ({family}): {size}; without rows, so without labels or criteria"
        figures = f"log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}"
        return f"{method} fit ({family}): {self._extent}; {figures}, entropy {self.entropy:.2f}"

    def _tables(self) -> list[summary.Table]:
        has_labels = self.labels.shape[-1] > 0
        return self._tables_with(to_host(self.class_shares) if has_labels else None)

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        shares = in_order(self.class_shares, order)
        return super()._relabelled(order, names) | {"class_shares": shares}

    def check_whole(self) -> None:
        super().check_whole()
        if self.class_shares.shape != self.class_sizes.shape:
            raise ValueError("its shares are not those of its classes")

    @takes_options
    def predict_proba(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """Each row's class probabilities.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n, K)
            A row without any answer gets `class_shares`.

        Examples
        --------
        >>> responses = wg.simulate("poisson", 200, 30, 2, rho=4, random_state=0).responses
        >>> fit = wg.refine(responses, wg.sck(responses, 2))
        >>> fit.predict_proba(responses[:3]).sum(axis=1)
        array([1., 1., 1.])
        """
        with self.opened(responses, options, lambda: None) as job:
            return job.per_row(checked(job.rows, self.rule.probabilities))

    @takes_options
    def log_prob(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """Each row's log-likelihood, log Σₖ πₖ p(answers | k).

        Over the fitted rows, and under their weights, these add up to `log_likelihood`.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n,)
            Of the answers that each row gave, so 0 for a row without any. A level that the fit
            never saw has the probability 10⁻¹⁰.

        Examples
        --------
        >>> responses = wg.simulate("poisson", 200, 30, 2, rho=4, random_state=0).responses
        >>> fit = wg.lca(responses, 2, random_state=0)
        >>> bool(np.isclose(fit.log_prob(responses).sum(), fit.log_likelihood))
        True
        """
        self._warn_of_lacking_totals()
        with self.opened(responses, options, lambda: None) as job:
            job.refuse_batch("log_prob")
            rows = self.scored(job.rows.weighted(None))
            return job.column(checked(rows, self.rule.log_likelihoods))

    @not_compiled
    def sample(self, n_subjects: int, random_state: Seed = None) -> Sample:
        """Draw new subjects from the mixture. A seed gives the same ones in every library.

        Parameters
        ----------
        n_subjects : int
            How many.
        random_state : int, NumPy generator or None
            The seed.

        Returns
        -------
        Sample
            With `responses` (n, J) and `labels` (n,), in the library of `theta` and on its device.
            Every item is answered, unless nobody in the fit answered it.

        Examples
        --------
        >>> responses = wg.simulate("poisson", 200, 30, 2, rho=4, random_state=0).responses
        >>> drawn = wg.lca(responses, 2, random_state=0).sample(5, random_state=0)
        >>> drawn.responses.shape, drawn.labels.shape
        ((5, 30), (5,))
        """
        n, rng = check_count("n_subjects", n_subjects), generator(random_state)
        shares = to_host(self.class_shares).astype(float)
        labels = rng.choice(self.n_clusters, n, p=shares / shares.sum())
        responses = drawn_responses(self, self.rule, labels, rng)
        return Sample(responses, Place.of(self.theta).put(labels, "int64"))

    def to_arrays(self) -> Fields:
        return {
            **super().to_arrays(),
            "family": self.family,
            "likelihood": self.likelihood,
            "class_shares": self.class_shares,
            "log_likelihood": self.log_likelihood,
            "n_parameters": self.n_parameters,
            "aic": self.aic,
            "bic": self.bic,
            "entropy": self.entropy,
            "history": self.history,
        }
