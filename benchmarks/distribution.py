"""A mixture as a distribution: batches and Adam against `lca`, unseen digits, and speed.

Example: python -m benchmarks.distribution --data DIR
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

import wlcm_gpu as wg

from . import runner
from .known import known_sets
from .runner import Args, Benchmark, Case, Race, Row, Table, Tables

_BATCHES, _ADAM_ROWS = 40, 1024
_ADAM_STEPS = 600, 2400, 9600  # each a run of its own, until one ends near the optimum
_MANY_ITEMS = 1000  # with more, Adam has only its first run: the others would take most of an hour
_NEAR = 0.02  # in log-likelihood, for a row


def _real_sets(folder: Path) -> Iterator[tuple[str, Any, int, str]]:
    """With their K and family. The one that "auto" takes for classic3 is too slow under Adam."""
    known = known_sets(folder, ("known", "known-more"))
    for name, family in [
        ("letter", "auto"),
        ("letter", "categorical"),
        ("tenx5", "auto"),
        ("classic3", "multinomial"),
    ]:
        label = name if family == "auto" else f"{name}, family named"
        yield label, known[name].responses, known[name].k, family
    yield "bfi", wg.read_responses(folder / "bfi.csv", items="A1:O5").values, 4, "auto"
    yield "jester", wg.read_responses(folder / "jester5k.csv", missing=99).values, 4, "auto"


def _after_adam(start: wg.nn.Mixture, x: torch.Tensor, steps: int) -> float:
    """The rows' mean log-likelihood under a trained copy."""
    layer = copy.deepcopy(start)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    torch.manual_seed(0)
    for _ in range(steps):
        optimiser.zero_grad()
        (-layer.log_prob(x[torch.randperm(len(x))[:_ADAM_ROWS]]).mean()).backward()
        optimiser.step()
        schedule.step()
    return layer.log_prob(x).mean().item()


def shortfalls(responses: Any, k: int, family: str, budgets: Sequence[int]) -> Row:
    """A row, from the log-likelihood of `lca`. Adam starts from a fit of a tenth of the rows."""
    responses = responses[np.random.default_rng(0).permutation(len(responses))]
    options: dict[str, Any] = {"family": family, "nan_policy": "omit", "random_state": 0}
    fit = wg.lca(responses, k, **options)
    best, x = fit.log_likelihood / len(responses), torch.tensor(responses, dtype=torch.float32)

    model = wg.LCA(k, **options)
    for batch in np.array_split(responses, _BATCHES):
        model.partial_fit(batch)

    levels = fit.categories if fit.family == "categorical" else None
    layer = wg.nn.Mixture(x.shape[1], k, fit.family, levels=levels, trainable=True)
    layer.fit(x[: len(x) // 10], random_state=0)
    by_em = wg.lca(responses, k, init=layer.to_fit(), **options).log_likelihood / len(responses)
    by_adam = {}
    for steps in budgets:
        by_adam[f"Adam, {steps} steps"] = shortfall = best - _after_adam(layer, x, steps)
        if shortfall < _NEAR or x.shape[1] > _MANY_ITEMS:
            break
    return {
        "shape": "{:,} x {:,}".format(*responses.shape),
        "family": fit.info.family,
        "parameters": fit.n_parameters,
        "40 batches": best - model.score(responses),
        "rough start": best - layer.log_prob(x).mean().item(),
        "after EM": best - by_em,
        **by_adam,
    }


def unseen_digit(held_out: int, seed: int, steps: int) -> Row:
    """The model of docs/pytorch-example.md, beside other ways to flag the unseen digit."""
    digits = load_digits()
    images = torch.tensor(digits.data / 16, dtype=torch.float32)
    labels = torch.tensor((digits.target - held_out - 1) % 10)  # which makes that digit the 9
    is_test = torch.arange(len(images)) % 4 == 0
    x, y = (values[~is_test & (labels != 9)] for values in (images, labels))

    torch.manual_seed(seed)
    nn = torch.nn
    encoder = nn.Sequential(
        nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 16), nn.BatchNorm1d(16, affine=False)
    )
    layer = wg.nn.Mixture(16, 9, variances="shared", trainable=True)
    layer.fit(encoder(x), random_state=seed)
    optimiser = torch.optim.Adam([*encoder.parameters(), *layer.parameters()], 0.01)
    for _ in range(steps):
        codes = encoder(x + 0.1 * torch.randn_like(x))
        loss = nn.functional.nll_loss(layer(codes), y) - 0.1 * layer.log_prob(codes).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    pca, is_new = PCA(16, random_state=seed).fit(x), labels[is_test] == 9
    fitted, tested = pca.transform(x), pca.transform(images[is_test])
    peer = GaussianMixture(9, n_init=3, random_state=seed).fit(fitted)
    with torch.no_grad():
        codes = encoder.eval()(images[is_test]).double()
        scores = {
            "log_prob": layer.log_prob(codes),
            "largest posterior": layer(codes).amax(dim=1),
            "lca on PCA": wg.lca(fitted, 9, family="normal", random_state=seed).log_prob(tested),
            "full covariances on PCA": peer.score_samples(tested),
        }
    is_flagged = scores["log_prob"] < scores["log_prob"][~is_new].quantile(0.05)
    return {
        "accuracy": (layer.predict(codes) == labels[is_test])[~is_new].float().mean().item(),
        "flagged": is_flagged[is_new].float().mean().item(),
        **{f"AUC, {name}": roc_auc_score(is_new, -values) for name, values in scores.items()},
    }


def _mean_and_range(table: pd.DataFrame) -> pd.DataFrame:
    """Over the digits, each as its mean over the seeds."""
    by_digit = table.drop(columns="seed").groupby("digit").mean()
    return by_digit.agg(["mean", "min", "max"]).T.reset_index(names="figure")


def speed(n: int, j: int, k: int) -> Iterator[Race]:
    """Beside scikit-learn's `score_samples`, and beside Torch's own mixture with its gradient."""
    responses = wg.simulate("normal", n, j, k, rho=2, dtype="float32", random_state=0).responses
    fit = wg.lca(responses[:5000], k, family="normal", variances="class", n_init=0, random_state=0)
    peer = GaussianMixture(k, covariance_type="diag", random_state=0).fit(responses[:5000])
    layer, x = wg.nn.Mixture.from_fit(fit, trainable=True), torch.tensor(responses[:512])
    means, deviations = (
        torch.tensor(values.T, requires_grad=True)
        for values in (fit.theta, fit.variances**0.5)  # type: ignore[operator]
    )
    logits = torch.tensor(fit.class_shares).log().requires_grad_()

    def torchs_own() -> None:
        kinds = torch.distributions
        classes = kinds.Independent(kinds.Normal(means, deviations, validate_args=False), 1)
        mixture = kinds.MixtureSameFamily(kinds.Categorical(logits=logits), classes, False)
        mixture.log_prob(x).mean().backward()

    def row(call: str, seconds: dict[str, float]) -> Row:
        return {"call": call, "ms": 1e3 * seconds["ours"], "peer, ms": 1e3 * seconds["peer"]}

    scoring = {
        "ours": partial(fit.log_prob, responses),
        "peer": partial(peer.score_samples, responses),
    }
    yield Race(scoring, partial(row, "log_prob"))
    stepping = {"ours": lambda: layer.log_prob(x).mean().backward(), "peer": torchs_own}
    yield Race(stepping, partial(row, "512 rows, forward and backward"), rounds=101, pause=0)


def tables(args: Args) -> Tables:
    counts = wg.simulate("poisson", 100_000, 40, 4, rho=1, random_state=0).responses
    sets = [("simulated counts", counts, 4, "auto"), *(_real_sets(args.data) if args.data else ())]
    cases = [Case({"set": name}, (*problem, _ADAM_STEPS)) for name, *problem in sets]
    if args.tiny:
        cases = [Case({"set": "simulated counts"}, (counts[:800, :16], 2, "auto", [2]))]
    yield Table("distribution-optimum", cases, shortfalls)

    digits, seeds, steps = ([9], [0], 2) if args.tiny else (range(10), range(3), 200)
    cases = [Case({"digit": d, "seed": seed}, (d, seed, steps)) for d in digits for seed in seeds]
    yield Table("distribution-digits", cases, unseen_digit, _mean_and_range, numbers="{:.3f}")

    shapes = [(600, 8, 2)] if args.tiny else [(1_000_000, 16, 10), (100_000, 768, 20)]
    cases = [Case({"N, J, K": str(shape)}, shape) for shape in shapes]
    yield Table("distribution-speed", cases, speed)


main = Benchmark(__doc__, tables, [runner.data_flag(), runner.rounds_flag(5)], quiet=True).main

if __name__ == "__main__":
    main()
