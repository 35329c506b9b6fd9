"""ddsPLS written the slow, obvious way in NumPy: explicit deflation, one resample at a time."""

from types import SimpleNamespace

import numpy as np


def standardize(A):
    constant = (A[0] == A).all(0)
    mean = np.where(constant, A[0], A.mean(0))
    scale = np.where(constant, 1.0, A.std(0, ddof=1))
    return (A - mean) / scale, mean, scale


def fit(X, Y, lambdas):
    X, x_mean, x_scale = standardize(X)
    Y, y_mean, y_scale = standardize(Y)
    n, X0 = len(X), X
    U, P, C = np.zeros((X.shape[1], 0)), np.zeros((X.shape[1], 0)), np.zeros((Y.shape[1], 0))
    built = []
    for threshold in lambdas:
        M = Y.T @ X / (n - 1)
        S = np.sign(M) * np.maximum(np.abs(M) - threshold, 0)
        S[np.abs(S) < 1e-14] = 0
        built.append(False)
        if not S.any():
            continue
        v = np.linalg.svd(S, full_matrices=False)[0][:, 0]
        u = S.T @ np.where(np.abs(v) > 1e-12, v, 0)
        u /= np.linalg.norm(u) * np.sign(u[np.abs(u).argmax()])
        t = X @ u
        if t @ t <= 1e-16 * ((X0 @ u) ** 2).sum():
            continue
        built[-1] = True
        p, c = X.T @ t / (t @ t), S.any(1) * (Y.T @ t) / (t @ t)
        X, Y = X - np.outer(t, p), Y - np.outer(t, c)
        U, P, C = np.c_[U, u], np.c_[P, p], np.c_[C, c]
    coef = (U @ np.linalg.inv(P.T @ U) @ C.T).T * y_scale[:, None] / x_scale
    return SimpleNamespace(
        coef=coef,
        predict=lambda rows: (rows - x_mean) @ coef.T + y_mean,
        built=built,
        weights=U,
        deflated=(X, Y),
    )


def bootstrap_scores(X, Y, grid, resamples, previous=()):
    X, Y = np.asarray(X), standardize(np.asarray(Y))[0]
    names = ("r2", "r2_component", "q2", "q2_component", "built")
    result = {name: np.zeros((len(resamples), len(grid))) for name in names}
    for b, inside in enumerate(np.asarray(resamples)):
        outside = np.setdiff1d(np.arange(len(X)), inside)

        def errors(lambdas, inside=inside, outside=outside):
            model = fit(X[inside], Y[inside], lambdas)
            sums = [((Y[rows] - model.predict(X[rows])) ** 2).sum() for rows in (inside, outside)]
            return *sums, model.built

        total_in, total_out, _ = errors([])
        before_in, before_out, _ = errors(previous)
        for column, threshold in enumerate(grid):
            after_in, after_out, built = errors([*previous, threshold])
            result["r2"][b, column] = 1 - after_in / total_in
            result["r2_component"][b, column] = (before_in - after_in) / total_in
            result["q2"][b, column] = 1 - after_out / total_out
            result["q2_component"][b, column] = 1 - after_out / before_out
            result["built"][b, column] = built[-1]
    return result


def noise_floor(X, Y, previous=()):
    X, Y = np.asarray(X), np.asarray(Y)
    X, Y = fit(X[:, np.ptp(X, axis=0) > 0], Y[:, np.ptp(Y, axis=0) > 0], previous).deflated
    n = len(X)
    theta = ((Y[:, :, None] * X[:, None, :] - Y.T @ X / (n - 1)) ** 2).mean(0)
    return np.sqrt(np.log(max(theta.shape)) * theta / n).mean()
