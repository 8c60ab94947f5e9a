"""The methods as scikit-learn estimators."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self, cast

from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core.arrays import UserArray
from ._core.checks import Seed, check_count
from ._core.errors import InputTypeError
from ._core.uncompiled import not_compiled
from ._model.analysis.residuals import squared_error
from ._model.job import Absent, Kernel, Library, NanPolicy, Options
from ._model.job.options import DEFAULTS
from ._model.job.together import on_every_rank
from ._model.methods.lca import lca
from ._model.methods.partition import Starts
from ._model.methods.rank import Rank
from ._model.methods.rmk import rmk
from ._model.methods.sck import sck
from ._model.methods.stepwise import partial_fit
from ._model.mixture.families.candidates import Covariance, FamilyArgument, Variances
from ._model.results.fit import Fit
from ._model.results.refined_fit import RefinedFit
from ._model.results.running import Running
from ._model.results.sample import Sample
from ._rows.blocks import Blocks
from ._rows.opening import as_store
from ._solvers.em import MAX_ITER
from ._solvers.restarts import TOLERANCE


class _Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """A subclass has its method's arguments as parameters."""

    _method: ClassVar[Callable[..., Fit]]
    fit_: Fit
    kernel: Kernel
    device: object
    library: Library | None
    nan_policy: NanPolicy
    shortcuts: bool = True  # older pickles lack these two
    absent: Absent | None = None

    @not_compiled
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the responses X (N, J). y is ignored."""
        X = self._checked(X, reset=True)
        options = self.get_params()
        fit = self._method(X, options.pop("n_clusters"), sample_weight=sample_weight, **options)
        return self._holding(fit, fit.labels)

    def _holding(self, fit: Fit, labels: UserArray) -> Self:
        self.fit_, self.labels_, self.class_sizes_ = fit, labels, fit.class_sizes
        self.theta_, self.cluster_centers_ = fit.theta, fit.theta.mT
        self.inertia_, self.n_iter_ = fit.info.objective, fit.info.iterations
        self._n_features_out = fit.n_clusters
        return self

    @not_compiled
    def predict(self, X: Any) -> UserArray:
        """Each row's class, (n,)."""
        X = self._checked(X)
        return self.fit_.predict(X, **self._options())

    @not_compiled
    def transform(self, X: Any) -> UserArray:
        """Each row's distance to each class, (n, K): in U for SCK, in the responses for RMK."""
        X = self._checked(X)
        return self.fit_.distances(X, **self._options())

    @not_compiled
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the sum of squares of X - ẐΘ̂', in the same units for either method and any K."""
        X = self._checked(X)
        return -squared_error(X, self.fit_, self._options() | Options(sample_weight=sample_weight))

    def _options(self) -> Options:
        return Options(
            kernel=self.kernel,
            device=self.device,
            library=self.library,
            nan_policy=self.nan_policy,
            absent=self.absent,
        )

    def _checked(self, X: Any, reset: bool = False) -> Any:
        """X, compared with the fitted names and width. The fit checks the cells, without a copy."""
        if not reset:
            check_is_fitted(self, "fit_")
        if isinstance(X, Blocks):
            raise InputTypeError(
                "An estimator takes one matrix, not blocks. Pass them to sck, rmk or lca, or pass "
                "one at a time to LCA.partial_fit."
            )
        if not hasattr(X, "columns"):
            X = as_store(X)
        if len(X.shape) != 2:
            raise ValueError(f"X has shape {tuple(X.shape)}; an estimator takes one 2-D matrix.")
        validate_data(self, X, reset=reset, skip_check_array=True)
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit" or self.absent == "missing"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Partition(_Estimator):
    def __init__(
        self,
        n_clusters: int = 3,
        *,
        n_init: Starts = "auto",
        max_iter: int = 100,
        tol: float | None = TOLERANCE,
        kernel: Kernel = "auto",
        device: object = None,
        library: Library | None = None,
        nan_policy: NanPolicy = "raise",
        absent: Absent | None = None,
        shortcuts: bool = True,
        random_state: Seed = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.kernel = kernel
        self.device = device
        self.library = library
        self.nan_policy = nan_policy
        self.absent = absent
        self.shortcuts = shortcuts
        self.random_state = random_state


class SCK(_Partition):
    """Spectral clustering with K-means, as a scikit-learn estimator.

    Parameters
    ----------
    n_clusters, rank, n_init, max_iter, tol
        As in `sck`.
    kernel, device, library, nan_policy, absent, shortcuts, random_state
        Likewise.

    Attributes
    ----------
    labels_, theta_, cluster_centers_, class_sizes_ : arrays of shape (N,), (J, K), (K, J), (K,)
        The classes, Θ̂, its transpose, and their sizes.
    inertia_, n_iter_
        The K-means objective, on the rows of U, and its iterations.
    fit_ : Fit
        The whole result, for `refine`, `bootstrap`, the plots and `save`.

    Examples
    --------
    >>> wg.SCK(2).fit([[1, 5], [2, 5], [5, 1]]).predict([[4, 1]])
    array([1])
    """

    _method = staticmethod(sck)
    rank: Rank = None  # which older pickles lack

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        rank: Rank = None,
        n_init: Starts = "auto",
        max_iter: int = 100,
        tol: float | None = TOLERANCE,
        kernel: Kernel = "auto",
        device: object = None,
        library: Library | None = None,
        nan_policy: NanPolicy = "raise",
        absent: Absent | None = None,
        shortcuts: bool = True,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            n_clusters,
            n_init=n_init,
            max_iter=max_iter,
            tol=tol,
            kernel=kernel,
            device=device,
            library=library,
            nan_policy=nan_policy,
            absent=absent,
            shortcuts=shortcuts,
            random_state=random_state,
        )
        self.rank = rank


class RMK(_Partition):
    """K-means on the raw rows. Its attributes are those of `SCK`.

    Parameters
    ----------
    n_clusters, n_init, max_iter, tol, kernel, device, library, shortcuts, random_state
        As in `rmk`.
    nan_policy, absent
        As in `rmk`.

    Examples
    --------
    >>> wg.RMK(2).fit([[1, 5], [2, 5], [5, 1]]).cluster_centers_.tolist()
    [[1.5, 5.0], [5.0, 1.0]]
    """

    _method = staticmethod(rmk)


class LCA(_Estimator):
    """Latent class analysis by maximum likelihood, as a scikit-learn estimator.

    Parameters
    ----------
    n_clusters, family, variances, trials, factors, covariance, n_init, max_iter, tol
        As in `lca`.
    kernel, device, library, sampling_weights, nan_policy, absent, shortcuts, random_state
        As in `sck`.

    Attributes
    ----------
    labels_, theta_, cluster_centers_, class_sizes_, n_iter_
        As for `SCK`.
    inertia_ : float
        Minus the log-likelihood.
    fit_ : RefinedFit
        The whole result, with the family, the criteria and the category probabilities.

    Examples
    --------
    >>> responses = wg.simulate("bernoulli", 300, 30, 2, rho=0.9, random_state=0).responses
    >>> model = wg.LCA(2, random_state=0).fit(responses)
    >>> model.fit_.family, model.predict_proba(responses).shape
    ('bernoulli', (300, 2))
    """

    _method = staticmethod(lca)
    fit_: RefinedFit
    _running: Running | None = None  # after partial_fit
    factors: int = 0  # these two are not in the pickles of earlier releases
    covariance: Covariance = "diagonal"

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        family: FamilyArgument = "auto",
        variances: Variances = "auto",
        trials: int | None = None,
        factors: int = 0,
        covariance: Covariance = "diagonal",
        n_init: Starts = "auto",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        kernel: Kernel = "auto",
        device: object = None,
        library: Library | None = None,
        sampling_weights: bool | None = None,
        nan_policy: NanPolicy = "raise",
        absent: Absent | None = None,
        shortcuts: bool = True,
        random_state: Seed = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.family = family
        self.variances = variances
        self.trials = trials
        self.factors = factors
        self.covariance = covariance
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.kernel = kernel
        self.device = device
        self.library = library
        self.sampling_weights = sampling_weights
        self.nan_policy = nan_policy
        self.absent = absent
        self.shortcuts = shortcuts
        self.random_state = random_state

    def _holding(self, fit: Fit, labels: UserArray) -> Self:
        self._running = None
        return super()._holding(fit, labels)

    @not_compiled
    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        step: float | None = None,
        group: object = None,
    ) -> Self:
        """Take in one more batch X (n, J), by stepwise EM. It goes on from any earlier `fit`.

        Batches must be in a random order. `labels_` are then this batch's, and the criteria are
        NaN. y is ignored.

        `step` is the batch's share of the statistics, between 0 and 1. By default it falls as the
        rows add up; a fixed one follows rows that drift. With a `group`, every rank calls this with
        its share of the batch.
        """
        is_first = not hasattr(self, "fit_")
        X = on_every_rank(group, partial(self._checked, X, reset=is_first))
        running = None if is_first else self._running or Running.of(self.fit_)
        arguments: dict[str, Any] = self.get_params()
        shared = {name: arguments.pop(name) for name in DEFAULTS if name in arguments}
        options = cast(Options, shared) | Options(sample_weight=sample_weight, group=group)
        after = partial_fit(running, X, arguments, options, step, label=True)
        self._holding(after.running.as_fit(after.home, after.dtype), after.labels)
        self._running = after.running
        return self

    @not_compiled
    def predict_proba(self, X: Any) -> UserArray:
        """Each row's class probabilities, (n, K)."""
        X = self._checked(X)
        return self.fit_.predict_proba(X, **self._options())

    @not_compiled
    def transform(self, X: Any) -> UserArray:
        """The same as `predict_proba`."""
        return self.predict_proba(X)

    @not_compiled
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The rows' mean log-likelihood, as for scikit-learn's own mixtures."""
        X, options = self._checked(X), self._options() | Options(sample_weight=sample_weight)
        with self.fit_.opened(X, options, lambda: None) as job:
            return self.fit_.rule.mean_log_likelihood(self.fit_.scored(job.rows))

    @not_compiled
    def score_samples(self, X: Any) -> UserArray:
        """Each row's log-likelihood, (n,)."""
        X = self._checked(X)
        return self.fit_.log_prob(X, **self._options())

    @not_compiled
    def sample(self, n_samples: int = 1) -> Sample:
        """Responses (n, J) and their labels (n,), drawn under `random_state`."""
        check_is_fitted(self, "fit_")
        return self.fit_.sample(check_count("n_samples", n_samples), self.random_state)
