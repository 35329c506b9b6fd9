"""Held-out R² of `criterion="predict"` on real and simulated data, beside its peers and targets.

    python benchmarks/accuracy.py [--seeds 3] [--parts real budgets ...] [--plot FILE] [--published]

R² is 1 − RSS/TSS over the rows of four fixed folds and all responses, in training standard
deviations and against the training mean. Each seed draws other resamples. The values of the peers
and of "gap" are recorded. `--plot` draws R² against the number of columns. `--published` instead
sets "gap" and "auto" beside R's ddsPLS and dense PLS.
"""

import argparse
import warnings
from functools import cache
from statistics import mean

import numpy as np
import torch
from common import print_table, read_csv, read_json, target
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from workloads import embedding_task, factors, real_set

from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls.datasets import make_latent

PEERS = {"gap": '"gap"', "dense_pls": "dense PLS", "ridge": "ridge", "elastic_net": "glmnet"}
BUDGETS = {5: 0.435, 10: 0.485, 20: 0.52, 50: 0.542}  # the target for each `max_features`
BUDGET_PEERS = {"best_subset": "best subset (abess)", "elastic_net_refit": "glmnet, refitted"}
NOISE_SHAPES = ((30, 200, 5), (50, 1000, 3), (100, 500, 1), (200, 50, 2))
FACTOR_SHAPES = ((100, 2000, 3), (200, 5000, 1), (150, 10_000, 5), (60, 4000, 2))


def model(seed, criterion="predict", **options):
    return DDSPLS(criterion=criterion, random_state=seed, progress=False, **options)


def errors(model, X, Y, test, groups=None):
    """RSS, TSS, the selected columns and the intervals' coverage, of a fit outside `test`."""
    model.fit(X[~test], Y[~test], groups=None if groups is None else groups[~test.numpy()])
    sd, (low, high) = Y[~test].std(0), model.predict_interval(X[test])
    residuals = (Y[test] - guess for guess in (model.predict(X[test]), Y[~test].mean(0)))
    rss, tss = (float((part / sd)[:, sd > 0].square().sum()) for part in residuals)
    covered = ((low <= Y[test]) & (Y[test] <= high)).double().mean()
    return rss, tss, int(model.x_support_.sum()), float(covered)


@cache
def real_results(seeds, criterion="predict", most=None):
    """R², mean columns, coverage and empty folds (sets, 4). All but the last are means."""
    results = []
    for name in read_json("real/peers.json"):
        X, Y, folds, groups = real_set(name)
        fits = [
            [errors(model(seed, criterion, max_features=most), X, Y, folds == f, groups)
             for f in folds.unique()]
            for seed in seeds
        ]  # fmt: skip
        rss, tss, sizes, covered = np.moveaxis(np.array(fits), 2, 0)
        r2 = (1 - rss.sum(1) / tss.sum(1)).mean()
        results.append((r2, sizes.mean(), covered.mean(), (sizes == 0).sum()))
    return np.array(results)


def real(seeds):
    peers, own = read_json("real/peers.json"), real_results(seeds)
    widths = np.array([real_set(name)[0].shape[1] for name in peers])
    recorded = [[each[key] for key in PEERS] for each in peers.values()]
    live = np.stack([own, real_results(seeds, "prune")], 1)[..., :2]
    results = np.concatenate([live, recorded], 1)
    r2, sizes = np.moveaxis(results, 2, 0)  # (sets, models) each
    means, shares = r2.mean(0), np.median(sizes / widths[:, None], 0)
    rows = [
        (name, width, *(f"{value:.3f} ({size:.0f})" for value, size in result))
        for name, width, result in zip(peers, widths, results, strict=True)
    ]
    overall = (f"{value:.4f} ({share:.0%})" for value, share in zip(means, shares, strict=True))
    header = ["R² (columns)", "p", '"predict"', '"prune"', *PEERS.values()]
    print_table(header, [*rows, ("mean (median share)", "", *overall)])
    lead, coverage, empty = r2[:, 0] - r2[:, -1], own[:, 2].mean(), own[r2.max(1) > 0.2, 3].sum()
    worst = f"{lead.min():+.3f} ({list(peers)[lead.argmin()]})"
    return [
        target("mean R²", f"{means[0]:.4f}", "0.550", means[0] >= 0.55),
        target("median share of columns", f"{shares[0]:.1%}", "at most 20%", shares[0] <= 0.2),
        target("worst set against glmnet", worst, "at least −0.05", lead.min() >= -0.05),
        target("empty folds, in sets with R² above 0.2", f"{empty:.0f}", "0", not empty),
        target("coverage at 0.9", f"{coverage:.3f}", "0.86 to 0.96", 0.86 <= coverage <= 0.96),
    ]


def budget_peers():
    """The recorded mean R² of each peer, with 5, 10 and 20 columns."""
    sets = read_json("real/budgets.json").values()
    return {name: np.mean([each[key] for each in sets], 0) for key, name in BUDGET_PEERS.items()}


def budgets(seeds):
    own = np.array([real_results(seeds, most=most)[:, 0] for most in BUDGETS]).T
    rows = [*zip(read_json("real/peers.json"), own, strict=True), ("mean", own.mean(0))]
    rows += budget_peers().items()
    cells = [[name, *(f"{value:.3f}" for value in values), ""][:5] for name, values in rows]
    print_table(["R² with at most so many columns", *BUDGETS], cells)
    return [
        target(f"mean R², max_features={most}", f"{value:.4f}", goal, value >= goal)
        for (most, goal), value in zip(BUDGETS.items(), own.mean(0), strict=True)
    ]


def plot(seeds, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    own = [real_results(seeds, most=most)[:, 0].mean() for most in BUDGETS]
    ax.plot(list(BUDGETS), own, "o-", linewidth=2.5, label='DDSPLS(criterion="predict")')
    for (name, values), style in zip(budget_peers().items(), ("s-", "^-"), strict=True):
        ax.plot(list(BUDGETS)[:3], values, style, label=name)
    sets = read_json("real/peers.json").values()
    for key, name, style in (("elastic_net", "glmnet", "--"), ("ridge", "ridge", ":")):
        r2, size = np.mean([each[key] for each in sets], 0)
        ax.axhline(r2, color="0.3", linestyle=style, label=f"{name}, {size:.0f} columns on average")
    ax.set(xscale="log", xlabel="columns that the model may use", ylabel="held-out R²")
    ax.set_xticks(list(BUDGETS), list(map(str, BUDGETS)))
    ax.minorticks_off()
    ax.set_title(f"Mean over {len(sets)} real data sets")
    ax.legend(loc="lower right", frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def embedding(seeds):
    X, Y, X_new, Y_new = embedding_task("emo")
    own = mean(model(seed).fit(X, Y).score(X_new, Y_new) for seed in seeds)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-1, 5, 25)))
    peer = ridge.fit(X.numpy(), Y.numpy()).score(X_new.numpy(), Y_new.numpy())
    return [target("emo", f"{own:.3f}; RidgeCV {peer:.3f}", "above RidgeCV", own > peer)]


def simulated(make, n, rival, draws):
    """Our mean R² and columns on 1,000 new rows, and then those of the criterion `rival`."""
    test, found = torch.arange(n + 1000) >= n, []
    for seed in range(draws):
        X, Y = make(len(test), seed)
        for criterion in ("predict", rival):
            rss, tss, size, _ = errors(model(seed, criterion), X, Y, test)
            found.append((1 - rss / tss, size))
    return np.reshape(found, (draws, 4)).mean(0)


def latent(seeds):
    rows = []
    for n in (50, 200):
        own, _, gap, _ = simulated(lambda n, seed: make_latent(n, 1000, seed), n, "gap", 10)
        value = f'{own:.3f}; "gap" {gap:.3f}'
        rows.append(target(f"latent model, n = {n}", value, "within 0.02", own >= gap - 0.02))
    fits = [model(seed).fit(*make_latent(200, 1000, seed)) for seed in range(20)]
    out = sum(fit.y_support_.tolist() == [True, True, False] for fit in fits)
    return [*rows, target("only its noise response is left out", f"{out} of 20", "18", out >= 18)]


def wide_signals(seeds):
    rows = []
    for n, p, q in FACTOR_SHAPES:
        own, size, prune, _ = simulated(
            lambda n, seed, p=p, q=q: factors(n, p, q, seed, n_active=3), n, "prune", 5
        )
        value = f'{own:.3f} with {size:.0f} columns; "prune" {prune:.3f}'
        is_met = own >= prune - 0.01 and size < p / 2
        rows.append(target(f"factors, {n} × {p}, {q}", value, "within 0.01, not dense", is_met))
    return rows


def noise(seeds, draws=25):
    generator, empty = torch.Generator().manual_seed(0), []
    for n, p, q in NOISE_SHAPES:
        for seed in range(draws):
            X, Y = torch.randn(n, p + q, generator=generator).double().split([p, q], 1)
            empty.append(model(seed).fit(X, Y).n_components_ == 0)
    value = f"{sum(empty)} of {len(empty)}"
    return [target("empty models on noise", value, "9 of 10", mean(empty) >= 0.9)]


def published(seeds):
    """Here R² is the mean over the folds, as in the recorded values."""
    goals = {"gap": ("r_ddspls", "R ddsPLS", 0.02), "auto": ("sklearn_pls_cv", "dense PLS", 0.03)}
    rows = []
    for name, recorded in read_json("ddspls/held_out.json").items():
        X, Y = (read_csv(f"ddspls/{name}_{block}.csv")[1] for block in "XY")
        folds = torch.tensor(recorded["fold"])
        for criterion, (key, peer, margin) in goals.items():
            fits = [
                [errors(model(seed, criterion), X, Y, folds == f) for f in folds.unique()]
                for seed in seeds
            ]
            rss, tss, sizes, _ = np.moveaxis(np.array(fits), 2, 0)
            scores = (1 - rss / tss).mean(1)
            rows.append(
                (
                    name,
                    f'"{criterion}"',
                    f"{scores.mean():.3f} ({scores.min():.3f} to {scores.max():.3f})",
                    f"{sizes.mean():.0f} of {X.shape[1]}",
                    f"{peer} {recorded[key]:.3f}",
                    f"{(scores >= recorded[key] - margin).sum()} of {len(seeds)} within {margin}",
                )
            )
    print_table(["data", "criterion", "R² (range)", "columns", "recorded peer", "seeds"], rows)


PARTS = {part.__name__: part for part in (real, budgets, embedding, latent, wide_signals, noise)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, help="3 by default; 10 with --published")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--published", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if arguments.published:
        published(range(arguments.seeds or 10))
        return
    seeds = range(arguments.seeds or 3)
    targets = [row for name in arguments.parts for row in PARTS[name](seeds)]
    print_table(["measure", "value", "target", "met"], targets)
    if arguments.plot:
        plot(seeds, arguments.plot)


if __name__ == "__main__":
    main()
