"""`DDSPLSClassifier(criterion="predict")` beside a live `LogisticRegressionCV`, with its targets.

    python benchmarks/classification.py [--seeds 3] [--parts embeddings real ...]

The peer standardizes X, and tunes six penalties by the log loss of five folds. Features and columns
are compared under that same peer as the head. Embeddings have a fixed test set, and the real sets
four fixed folds.
"""

import argparse
import warnings

import numpy as np
import torch
from common import print_table, target
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import f_classif
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import f1_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from workloads import embedding_task, real_set

from torch_ddspls import PLS, DDSPLSClassifier

BANKS = ("bank10", "bank4k", "bank_mlp")
REAL = ("forages", "tcga_subtype", "prostate", "stemcells", "vac18", "microbiome")


def model(seed, **options):
    return DDSPLSClassifier(criterion="predict", random_state=seed, progress=False, **options)


def peer(max_iter=300):
    tuned = LogisticRegressionCV(
        Cs=np.logspace(-3, 2, 6), scoring="neg_log_loss", max_iter=max_iter
    )
    return make_pipeline(StandardScaler(), tuned)


def splits(name):
    """X, y and groups of the training rows, with X and y of the test rows."""
    if name in BANKS:
        X, y, X_new, y_new = embedding_task(name)
        codes = torch.cat([y, y_new]).unique(return_inverse=True)[1]
        return [(X, codes[: len(y)], None, X_new, codes[len(y) :])]
    X, Y, folds, groups = real_set(name)
    tests, y = [folds == fold for fold in folds.unique()], Y.argmax(1)
    return [
        (X[~t], y[~t], None if groups is None else groups[~t.numpy()], X[t], y[t]) for t in tests
    ]


def scored(probabilities, y):
    """Accuracy and log loss."""
    probabilities = torch.as_tensor(probabilities).double()
    losses = -probabilities.gather(1, y[:, None]).clamp_min(1e-300).log()
    return float((probabilities.argmax(1) == y).double().mean()), float(losses.mean())


def by_peer(X, y, X_new, y_new):
    return scored(peer().fit(X.numpy(), y.numpy()).predict_proba(X_new.numpy()), y_new)


def ours(name, seeds, **options):
    """Mean accuracy, log loss and share of the columns."""
    found = []
    for X, y, groups, X_new, y_new in splits(name):
        for seed in seeds:
            fit = model(seed, **options).fit(X, y, groups=groups)
            found.append((*scored(fit.predict_proba(X_new), y_new), fit.x_support_.double().mean()))
    return np.mean(found, 0)


def compared(names, seeds):
    """Print and return our accuracy, log loss and share of columns, and the peer's first two."""
    found = np.array(
        [
            [*ours(name, seeds), *np.mean([by_peer(*s[:2], *s[3:]) for s in splits(name)], 0)]
            for name in names
        ]
    )
    rows = [
        (name, f"{row[0]:.3f} / {row[1]:.2f}", f"{row[2]:.0%}", f"{row[3]:.3f} / {row[4]:.2f}")
        for name, row in zip([*names, "mean"], [*found, found.mean(0)], strict=True)
    ]
    print_table(["accuracy / log loss", '"predict"', "its columns", "LogisticRegressionCV"], rows)
    return found


def embeddings(seeds):
    rows = []
    for name, found in zip(BANKS, compared(BANKS, seeds), strict=True):
        accuracy, loss = found[:2] - found[3:]
        value, is_met = f"{accuracy:+.3f} / {loss:+.3f}", accuracy >= -0.01 and loss <= 0.03
        rows.append(target(f"{name}, less the peer", value, "−0.01 / +0.03", is_met))
    return rows


def real(seeds):
    accuracy, loss, *_ = compared(REAL, seeds).mean(0)
    is_met = accuracy >= 0.895 and loss <= 0.28
    return [target("six real sets", f"{accuracy:.3f} / {loss:.3f}", "0.895 / 0.28", is_met)]


def multilabel(seeds):
    X, Y, X_new, Y_new = (part.numpy() for part in embedding_task("nlupp"))
    each = make_pipeline(StandardScaler(), OneVsRestClassifier(LogisticRegression(C=0.1)))
    fits = [each.fit(X, Y), *(model(seed).fit(X, Y) for seed in seeds)]
    other, *own = (f1_score(Y_new, np.asarray(f.predict(X_new)), average="micro") for f in fits)
    value = f"{np.mean(own):.3f}; the peer {other:.3f}"
    return [target("nlupp, micro-F1", value, 0.755, np.mean(own) >= 0.755)]


def streams(seeds):
    """What it loses to fit the logistic step on the 2,000 rows that the moments keep."""
    found = (ours("bank4k", seeds, solver=solver) for solver in ("gram", "rows"))
    return [
        ("bank4k: moments; all rows", "; ".join(f"{a:.3f} / {b:.2f}" for a, b, _ in found), "", "")
    ]


def features(seeds):
    rows, targets = [], []
    for name in ("bank10", "bank_mlp"):
        ((X, y, _, X_new, y_new),) = splits(name)
        scaler = StandardScaler().fit(X.numpy())
        Z, Z_new = (torch.from_numpy(scaler.transform(rows.numpy())) for rows in (X, X_new))
        lda = LinearDiscriminantAnalysis(solver="eigen", shrinkage="auto").fit(Z.numpy(), y.numpy())
        pca = PCA(32, random_state=0).fit(Z.numpy())
        pls = PLS(32, progress=False).fit(Z, torch.nn.functional.one_hot(y).to(Z))
        for k in (2, 8, 32):
            fits = [pca, pls, lda, *(model(seed, n_components=k).fit(Z, y) for seed in seeds)]
            accuracies = []
            for fit in fits:
                T, T_new = (torch.as_tensor(fit.transform(z.numpy()))[:, :k] for z in (Z, Z_new))
                accuracies.append(by_peer(T, y, T_new, y_new)[0])
            own, best = np.mean(accuracies[3:]), max(accuracies[:3])
            rows.append((name, k, *(f"{value:.3f}" for value in (own, *accuracies[:3]))))
            measure = f"{name}, {k} features, less the best peer"
            targets.append(target(measure, f"{own - best:+.3f}", "−0.015", own >= best - 0.015))
    print_table(["accuracy", "features", '"predict"', "PCA", "dense PLS", "shrinkage LDA"], rows)
    return targets


def lasso_order(X, y, count):
    """The columns in the order in which one-against-the-rest L1 logistic regressions take them."""
    Z, order = StandardScaler().fit_transform(X), []
    for C in np.logspace(0, 4, 41) / len(X):
        lasso = OneVsRestClassifier(LogisticRegression(C=C, l1_ratio=1, solver="liblinear"))
        sizes = sum(np.abs(each.coef_[0]) for each in lasso.fit(Z, y).estimators_)
        order += [j for j in np.argsort(-sizes) if sizes[j] > 0 and j not in order]
        if len(order) >= count:
            break
    return order


def columns(seeds):
    counts, found = (5, 20), []
    for name in (*REAL, "bank_mlp"):
        peers = []
        for X, y, _, X_new, y_new in splits(name):
            f_scores = np.nan_to_num(f_classif(X.numpy(), y.numpy())[0], posinf=1e30)
            orders = np.argsort(-f_scores).tolist(), lasso_order(X.numpy(), y.numpy(), max(counts))
            peers.append(
                [
                    [by_peer(X[:, o[:k]], y, X_new[:, o[:k]], y_new)[0] for o in orders]
                    for k in counts
                ]
            )
        found.append(
            np.c_[[ours(name, seeds, max_features=k)[0] for k in counts], np.mean(peers, 0)]
        )
    return [
        target(
            f"accuracy with {k} columns",
            f"{own:.3f}; F-scores {f:.3f}; L1 {lasso:.3f}",
            "ahead of both",
            own > max(f, lasso),
        )
        for k, (own, f, lasso) in zip(counts, np.mean(found, 0), strict=True)
    ]


PARTS = {part.__name__: part for part in (embeddings, real, multilabel, streams, features, columns)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    targets = [row for name in arguments.parts for row in PARTS[name](range(arguments.seeds))]
    print_table(["measure", "value", "target", "met"], targets)


if __name__ == "__main__":
    main()
