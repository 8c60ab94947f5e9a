"""The inputs on which speed is compared."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import wlcm_gpu as wg


@dataclass(frozen=True)
class Workload:
    """A simulated input, and the least speed-up over the expert peer that is asked of it."""

    family: str
    n_subjects: int
    n_items: int
    n_clusters: int
    rho: float
    dtype: str
    floor: float | None = None
    problems: int = 1
    sparse: bool = False

    def tiny(self) -> "Workload":
        """The same kind of input at a size that only shows that the code runs."""
        k, rho = min(self.n_clusters, 4), 0.9 if self.family == "bernoulli" else 4
        small: Any = {"n_subjects": 300, "n_items": 40, "problems": min(self.problems, 2)}
        return dataclasses.replace(self, n_clusters=k, rho=rho, floor=None, **small)

    def make(self, seed: int = 0) -> tuple[Any, Any]:
        """The responses, and the true labels (B, N)."""
        size = self.n_subjects, self.n_items, self.n_clusters, self.rho
        dtype = "int8" if self.sparse else self.dtype
        sets = [
            wg.simulate(self.family, *size, dtype=dtype, random_state=seed + problem)
            for problem in range(self.problems)
        ]
        responses = np.stack([s.responses for s in sets]) if len(sets) > 1 else sets[0].responses
        if self.sparse:
            responses = scipy.sparse.csr_array(responses).astype(self.dtype)
        return responses, np.stack([s.labels for s in sets])


HEADLINE = {
    "paper": Workload("bernoulli", 5_000, 1_000, 3, 0.1, "float64", 3.5),
    "survey": Workload("binomial", 1_000_000, 50, 5, 4, "int8", 3.5),
    "large": Workload("poisson", 50_000, 4_000, 8, 0.3, "float32", 3.5),
    "large-int8": Workload("poisson", 50_000, 4_000, 8, 0.3, "int8", 3.5),
    "batch": Workload("poisson", 500, 100, 3, 1, "float64", 2, problems=50),
    "sparse": Workload("bernoulli", 50_000, 10_000, 6, 0.03, "float32", 3.5, sparse=True),
}
IN_MEAN = [name for name in HEADLINE if name != "large-int8"]  # the same answers as "large"
OTHER_SHAPES = {
    "no-zeros": Workload("normal", 5_000, 1_000, 3, 0.5, "float64"),
    "k2": Workload("poisson", 50_000, 1_000, 2, 1, "float32"),
    "k20": Workload("poisson", 50_000, 1_000, 20, 1, "float32"),
    "k100": Workload("poisson", 50_000, 1_000, 100, 1, "float32"),
    "wide": Workload("poisson", 2_000, 20_000, 4, 0.1, "float32"),
}
WORKLOADS = HEADLINE | OTHER_SHAPES


def sized(name: str, tiny: bool) -> Workload:
    return WORKLOADS[name].tiny() if tiny else WORKLOADS[name]


def ratings(n_subjects: int, n_items: int, n_classes: int, spread: float = 0.45) -> Any:
    """From 1 to 5 in int8. The classes overlap, and each subject leans high or low."""
    means = np.random.default_rng(7).normal(3, spread, (n_classes, n_items)).astype("float32")
    rng = np.random.default_rng(0)
    opinions = means[rng.integers(n_classes, size=n_subjects)]
    opinions += rng.standard_normal((n_subjects, n_items), "float32")
    opinions += 0.3 * rng.standard_normal((n_subjects, 1), "float32")
    return np.clip(np.rint(opinions), 1, 5).astype("int8")
