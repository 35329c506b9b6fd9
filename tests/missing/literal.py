"""ddsPLS for a Y with NaN, in NumPy: explicit deflation, one response and one fit at a time."""

from types import SimpleNamespace

import numpy as np


def fit(X, Y, lambdas, ridge=0.0, count=None):
    """The model of the first `count` components. Every response must vary."""
    n, q, seen = len(X), Y.shape[1], ~np.isnan(Y)
    x_mean, x_scale, y_scale = X.mean(0), X.std(0, ddof=1), np.nanstd(Y, 0, ddof=1)
    X0, Y, rows = (X - x_mean) / x_scale, Y / y_scale, seen.sum(0)
    X, U, P, kept = X0, np.zeros((X.shape[1], 0)), np.zeros((X.shape[1], 0)), np.zeros((q, 0), bool)

    def regress(ridge):
        W = U @ np.linalg.inv(P.T @ U)
        T, coef, intercept = X0 @ W, [], []
        for k in range(q):
            own, y, variance = T[seen[:, k]] * kept[k], Y[seen[:, k], k], T.var(0, ddof=1)
            centred, shrinkage = own - own.mean(0), (1 - rows[k] / n) / rows[k]
            gram = centred.T @ centred / (rows[k] - 1) + ridge * W.T @ W
            gram += np.diag(np.where(kept[k], shrinkage, 1) * variance)
            c = np.linalg.solve(gram, centred.T @ y / (rows[k] - 1))
            coef.append(W @ c)
            intercept.append(y.mean() - own.mean(0) @ c)
        return np.array(coef), np.array(intercept)

    for threshold in lambdas[:count]:
        coef, intercept = regress(0.0)
        errors = np.nan_to_num(Y - X0 @ coef.T - intercept)
        M = errors.T @ X * (np.sqrt(rows / rows.max()) / (rows - 1))[:, None]
        S = np.sign(M) * np.maximum(np.abs(M) - threshold, 0)
        if not S.any():
            continue
        u = np.linalg.svd(S)[2][0]
        t = X @ u
        p = X.T @ t / (t @ t)
        X, U, P, kept = X - np.outer(t, p), np.c_[U, u], np.c_[P, p], np.c_[kept, S.any(1)]
    coef, intercept = regress(ridge)
    return SimpleNamespace(
        predict=lambda new: ((new - x_mean) / x_scale @ coef.T + intercept) * y_scale, kept=kept
    )


def squared_errors(X, Y, lambdas, inside, ridge=0.0):
    """In the bag and out of it (2, len(lambdas) + 1), over the observed cells."""
    outside, sums = np.setdiff1d(np.arange(len(X)), inside), []
    for count in range(len(lambdas) + 1):
        model = fit(X[inside], Y[inside], lambdas, ridge, count)
        squares = ((Y - model.predict(X)) / np.nanstd(Y, 0, ddof=1)) ** 2
        sums.append([np.nansum(squares[rows]) for rows in (inside, outside)])
    return np.array(sums).T
