"""Real data with known classes: ARI and time beside StepMix and scikit-learn, and the choice of K.

Each peer gets the preparation that its users would give it. Where that has a number of dimensions,
the peer is credited with the best of three, picked with the true classes in hand.

Example: python -m benchmarks.known --data DIR
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import normalize, scale

import wlcm_gpu as wg

from . import clock, peers, runner, surveys
from .runner import Args, Benchmark, Case, Flag, Row, Table, Tables

_PEER_STARTS = 10
# With poLCA's K by BIC.
_TEXTBOOK = {"values": 2, "carcinoma": 3, "cheating": 2, "gss82": 3}
# What the sets hold that are not ratings or votes. Links are prepared as documents are.
_KINDS = {
    **dict.fromkeys(("austen", "classic3", "cstr", "polblogs"), "documents"),
    **dict.fromkeys(("dropseq", "oaks", "tenx5"), "cells"),
    **dict.fromkeys(("letter", "olive", "wine", "zoo"), "measurements"),
    "microbov": "alleles",
    "soybean": "codes",  # in no order, which every contender is told
}
_REDUCED, _USUAL_DIMENSIONS = ("documents", "cells", "alleles"), 50


class KnownSet(NamedTuple):
    """Answers with their publisher's classes."""

    responses: Any
    truth: Any
    k: int
    kind: str = "ratings"


def known_sets(folder: Path, names: Sequence[str] = ("known",)) -> dict[str, KnownSet]:
    """By name, from these subfolders."""
    paths = [path for name in names for path in sorted((folder / name).glob("*.npz"))]
    files = {path.stem: np.load(path) for path in paths}
    return {
        name: KnownSet(file["R"], file["truth"], int(file["K"]), _KINDS.get(name, "ratings"))
        for name, file in files.items()
    }


def lca(data: KnownSet, seed: int) -> Any:
    family = "categorical" if data.kind == "codes" else "auto"
    return wg.lca(
        data.responses, data.k, family=family, nan_policy="omit", random_state=seed
    ).labels


def sck(data: KnownSet, seed: int) -> Any:
    return wg.sck(data.responses, data.k, nan_policy="omit", random_state=seed).labels


def _prepared(data: KnownSet, dimensions: int, seed: int) -> Any:
    """Complete rows on which distances mean something."""
    values = data.responses.astype(float)
    if data.kind == "codes":
        return pd.get_dummies(pd.DataFrame(values).astype("category")).to_numpy(float)
    values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    if data.kind == "documents":  # TF-IDF and latent semantic analysis
        weighted = TfidfTransformer().fit_transform(values)
        return normalize(TruncatedSVD(dimensions, random_state=seed).fit_transform(weighted))
    if data.kind == "cells":  # logarithms of the counts at the median depth
        depths = values.sum(axis=1, keepdims=True)
        values = np.log1p(values / depths * np.median(depths))
    if data.kind in ("cells", "alleles"):
        return PCA(dimensions, random_state=seed).fit_transform(values)
    return scale(values) if data.kind == "measurements" else values


def stepmix(data: KnownSet, dimensions: int, seed: int) -> Any:
    """With the measurement model that its manual gives for a few levels, or on prepared rows."""
    from stepmix.stepmix import StepMix

    values = data.responses.astype(float)
    low, high, whole = np.nanmin(values), np.nanmax(values), not np.nan_to_num(values % 1).any()
    if whole and high - low < 10 and data.kind not in _REDUCED:
        values, model = values - low, "binary" if high - low == 1 else "categorical"
        model += "_nan" if np.isnan(values).any() else ""
    else:
        values, model = _prepared(data, dimensions, seed), "continuous"
    peer = StepMix(
        data.k, measurement=model, n_init=_PEER_STARTS, random_state=seed, progress_bar=0
    )
    return peer.fit(values).predict(values)


def kmeans(data: KnownSet, dimensions: int, seed: int) -> Any:
    peer = KMeans(data.k, n_init=_PEER_STARTS, random_state=seed)
    return peer.fit_predict(_prepared(data, dimensions, seed))


def gaussian(data: KnownSet, dimensions: int, seed: int) -> Any:
    peer = GaussianMixture(data.k, covariance_type="diag", n_init=_PEER_STARTS, random_state=seed)
    return peer.fit_predict(_prepared(data, dimensions, seed))


def contest(data: KnownSet, seeds: int) -> dict[str, float]:
    """Each contender's mean ARI, and its median seconds with any preparation."""

    def scored(method: Callable[[int], Any]) -> tuple[float, float]:
        runs = [clock.timed(partial(method, seed)) for seed in range(seeds)]
        ari = np.mean([wg.metrics.ari(data.truth, labels) for _, labels in runs])
        return float(ari), float(np.median([seconds for seconds, _ in runs]))

    for method in (lca, sck):  # loads the kernels
        method(data._replace(k=2), 0)
    scores = {"lca": scored(partial(lca, data)), "sck": scored(partial(sck, data))}
    others = {"StepMix": stepmix} if peers.installed("stepmix") else {}
    options = {data.k, 2 * data.k, _USUAL_DIMENSIONS} if data.kind in _REDUCED else {0}
    for name, peer in (others | {"KMeans": kmeans, "GaussianMixture": gaussian}).items():
        scores[name] = max(scored(partial(peer, data, dimensions)) for dimensions in options)
    return {
        f"{name} {what}": value
        for name, both in scores.items()
        for what, value in zip(("ARI", "s"), both, strict=True)
    }


def _with_mean(table: pd.DataFrame) -> pd.DataFrame:
    table = table.set_index("set")
    table.loc["mean"] = table.mean()
    return table.reset_index()


def _sets_with_a_k(folder: Path) -> list[Case]:
    """Every real set with a K to compare with."""
    expected = {name: (data.responses, data.k) for name, data in known_sets(folder).items()}
    for name, k in _TEXTBOOK.items():
        expected[name] = pd.read_csv(folder / "published" / f"{name}.csv"), k
    for load in (surveys.ipip, surveys.bfptrn):
        expected[load.__name__] = load(folder)[0], 3
    return [Case({"set": name, "K": k}, (r, k)) for name, (r, k) in expected.items()]


def choose_k(responses: Any, k: int) -> Row:
    """The default `select_k`, with room above the expected K."""
    choice = wg.select_k(responses, max_k=max(12, k + 3), nan_policy="omit", random_state=0)
    return {"chosen": choice.k, "rule": choice.method}


def tables(args: Args) -> Tables:
    sets = known_sets(args.data, ("known", "known-more"))
    names = ["wine"] if args.tiny else list(sets)
    cases = [Case({"set": name}, (sets[name], args.seeds)) for name in names]
    yield Table("known", cases, contest, _with_mean, numbers="{:.3f}")
    if not args.tiny:
        yield Table("known-k", _sets_with_a_k(args.data), choose_k)


_FLAGS = [runner.data_flag(required=True), Flag("--seeds", type=int, default=3)]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
