"""Small problems, and PLS as the textbook writes it: explicit deflation, a loop over folds."""

import numpy as np
import torch


def factor_data(n=30, p=8, q=3, seed=0, noise=0.5):
    """Three factors of falling strength plus noise, in arbitrary units."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 3)) * [3, 2, 1]
    blocks = []
    for width in (p, q):
        block = factors @ rng.normal(size=(3, width)) + noise * rng.normal(size=(n, width))
        blocks.append(
            torch.from_numpy((block + rng.normal(size=width)) * rng.lognormal(size=width))
        )
    return blocks


def _moments(block, scale):
    sd = np.where(np.ptp(block, axis=0) > 0, block.std(0, ddof=1), 1)
    return block.mean(0), sd if scale else np.ones_like(sd)


def _pair(X, Y):
    left, _, right = np.linalg.svd(X.T @ Y, full_matrices=False)
    sign = np.sign(left[np.abs(left[:, 0]).argmax(), 0])
    return left[:, 0] * sign, right[0] * sign


def textbook_fit(X, Y, count, mode="regression", scale=True):
    """The module's attributes by name, and the deflated blocks after 0 … count components."""
    X, Y = np.asarray(X), np.asarray(Y)
    (x_mean, x_sd), (y_mean, y_sd) = _moments(X, scale), _moments(Y, scale)
    Xs, Ys, parts = [(X - x_mean) / x_sd], [(Y - y_mean) / y_sd], []
    for _ in range(count):
        w, v = _pair(Xs[-1], Ys[-1])
        t, u = Xs[-1] @ w, Ys[-1] @ v
        p, c, e = t @ Xs[-1] / (t @ t), t @ Ys[0] / (t @ t), u @ Ys[-1] / (u @ u)
        Xs.append(Xs[-1] - np.outer(t, p))
        Ys.append(Ys[-1] - (np.outer(u, e) if mode == "canonical" else np.outer(t, c)))
        parts.append((w, v, t, u, p, c, e))
    W, V, T, U, P, C, E = (np.stack(columns, 1) for columns in zip(*parts, strict=True))
    R = W @ np.linalg.inv(P.T @ W)
    coef = C @ R.T * y_sd[:, None] / x_sd
    fit = {"x_mean_": x_mean, "x_scale_": x_sd, "y_mean_": y_mean, "y_scale_": y_sd}
    fit.update(x_weights_=W, y_weights_=V, x_scores_=T, y_scores_=U, x_rotations_=R)
    fit.update(x_loadings_=P, y_loadings_=C, y_score_loadings_=E)
    return {**fit, "coef_": coef, "intercept_": y_mean - coef @ x_mean}, Xs, Ys


def textbook_errors(X, Y, count, folds, mode="regression", scale=True, press="refit"):
    """PRESS (count, columns) and RSS (count + 1, columns)."""
    X, Y, folds = np.asarray(X), np.asarray(Y), np.asarray(folds)
    whole, Xs, Ys = textbook_fit(X, Y, count, mode, scale)
    block, target, rests = ("x", X, Xs) if mode == "canonical" else ("y", Y, Ys)
    sums = np.zeros((count, target.shape[1]))
    for fold in np.unique(folds):
        held = folds == fold
        fit = textbook_fit(X[~held], Y[~held], count, mode, scale)[0] if press == "refit" else None
        for h in range(count):
            if fit is None:
                w = _pair(Xs[h][~held], Ys[h][~held])[0]
                t = Xs[h][~held] @ w
                errors = Ys[h][held] - np.outer(Xs[h][held] @ w, t @ Ys[h][~held] / (t @ t))
            else:
                T = (X[held] - fit["x_mean_"]) / fit["x_scale_"] @ fit["x_rotations_"][:, : h + 1]
                fitted = T @ fit[f"{block}_loadings_"][:, : h + 1].T * fit[f"{block}_scale_"]
                errors = (target[held] - fitted - fit[f"{block}_mean_"]) / whole[f"{block}_scale_"]
            sums[h] += (errors**2).sum(0)
    return torch.from_numpy(sums), torch.from_numpy(np.stack([(r**2).sum(0) for r in rests]))
