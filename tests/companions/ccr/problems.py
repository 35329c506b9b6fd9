"""Small data sets, and CCR written as its definition reads: one regression for each loading."""

import numpy as np
import torch
from sklearn.cross_decomposition import PLSRegression

METHODS = ("lm", "pls", "lda", "logistic")
BINARY = METHODS[2:]


def problem(method="lm", n=40, p=7, seed=0, dtype=torch.float64):
    """Correlated columns of unequal scale, and a response of the kind that the method takes."""
    noise = torch.randn(
        n, p + 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    X = noise[:, :p] + 0.7 * noise[:, p, None]
    y = X[:, 0] - 0.7 * X[:, p // 2] + 0.5 * X[:, -1] + noise[:, -1]
    X = X * torch.linspace(0.5, 4, p, dtype=torch.float64) + 3
    return X.to(dtype), (y > y.median() if method in BINARY else y).to(dtype)


def close(actual, expected, tolerance=1e-9):
    """Equal, relative to the largest expected entry."""
    actual, expected = (
        torch.as_tensor(v, dtype=torch.float64).detach().cpu() for v in (actual, expected)
    )
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=tolerance * float(expected.abs().max())
    )


def close_if_calibrated(method, actual, expected):
    """Equal; for two classes, after the one positive factor that calibrates the log-odds."""
    actual, expected = (torch.as_tensor(v).detach().cpu() for v in (actual, expected))
    close(actual, expected * (actual.norm() / expected.norm() if method in BINARY else 1))


def regress(method, X, y, iterations, ridge):
    """Intercept and slopes of one plain model, from NumPy arrays."""
    if method == "lm":
        return np.linalg.lstsq(np.c_[np.ones(len(y)), X], y, rcond=None)[0]
    if method == "lda":
        low, high = X[y == 0].mean(0), X[y == 1].mean(0)
        within = X - np.where(y[:, None] == 1, high, low)
        slopes = np.linalg.solve(within.T @ within / (len(y) - 2), high - low)
        return np.r_[np.log(y.sum() / (1 - y).sum()) - slopes @ (low + high) / 2, slopes]
    mean, sd = X.mean(0), X.std(0, ddof=1)
    A, penalty = np.c_[np.ones(len(y)), (X - mean) / sd], ridge * np.diag([0] + [1] * len(sd))
    theta = np.r_[np.log(y.mean() / (1 - y.mean())), np.zeros(len(sd))]
    for _ in range(iterations):
        chance = 1 / (1 + np.exp(-A @ theta))
        hessian = (A.T * chance * (1 - chance)) @ A + penalty
        theta += np.linalg.solve(hessian, A.T @ (y - chance) - penalty @ theta)
    return np.r_[theta[0] - theta[1:] / sd @ mean, theta[1:] / sd]


def literal_ccr(method, X, y, count, iterations=4, ridge=0.001):
    """The intercept, coefficients and loadings."""
    X, y = np.asarray(X), np.asarray(y)
    if method == "pls":
        pls = PLSRegression(min(count, X.shape[1])).fit(X, y)
        coef = pls.coef_[0]
        return y.mean() - X.mean(0) @ coef, coef, pls.x_rotations_ / X.std(0, ddof=1)[:, None]
    loadings = np.zeros((X.shape[1], 0))
    for _ in range(min(count, X.shape[1])):
        fits = [regress(method, np.c_[X @ loadings, x], y, iterations, ridge) for x in X.T]
        loadings = np.c_[loadings, np.array(fits)[:, -1] / X.shape[1]]
    final = regress(method, X @ loadings, y, iterations, ridge)
    return final[0], loadings @ final[1:], loadings


def literal_step_down(method, X, y, count, sizes):
    """For each size: the intercept and the coefficients, which are 0 for dropped predictors."""
    X, kept, models = np.asarray(X), np.arange(X.shape[1]), {}
    for size, following in zip(sizes, [*sizes[1:], 0], strict=True):
        intercept, slopes, _ = literal_ccr(method, X[:, kept], y, count)
        coef = np.zeros(X.shape[1])
        coef[kept] = slopes
        models[size] = intercept, coef
        kept = np.sort(kept[np.argsort(abs(slopes) * X[:, kept].std(0))[size - following :]])
    return models
