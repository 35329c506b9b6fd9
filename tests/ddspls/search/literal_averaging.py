"""The search of criterion="predict" in NumPy, one split, model and column at a time."""

import numpy as np

from torch_ddspls._ddspls.search import averaging_rules as rules


class Split:
    """X standardized and Y centred on the rows `inside`."""

    def __init__(self, X, Y, inside):
        self.inside, self.sd = inside, X[inside].std(0, ddof=1)
        self.X, self.Y = (X - X[inside].mean(0)) / self.sd, Y - Y[inside].mean(0)
        self.cov = self.X[inside].T @ self.X[inside] / (inside.sum() - 1)
        self.cross = self.X[inside].T @ self.Y[inside] / (inside.sum() - 1)

    def errors(self, coef):
        return np.square(self.Y - self.X @ coef)[~self.inside].sum(0)


def solved(matrix, right, columns):
    coef = np.zeros_like(right)
    coef[columns] = np.linalg.solve(matrix[np.ix_(columns, columns)], right[columns])
    return coef


def forward(matrix, right, sizes):
    """The columns that lower b'·matrix·b − 2·b'·right the most, step by step."""
    order = []
    for size in sizes:
        if size == len(order) + 1 or len(order) == last_single(sizes):
            left = np.diag(matrix - matrix @ solved(matrix, matrix, order)).clip(1e-300)
        gain = np.square(right - matrix @ solved(matrix, right, order)).sum(1) / left
        gain[order] = -1
        order += np.argsort(-gain)[: size - len(order)].tolist()
    return order


def last_single(sizes):
    return max(size for place, size in enumerate(sizes, 1) if size == place)


def candidates(split, grid):
    eye, M = np.eye(len(split.cov)), split.cross
    matrices = [split.cov + penalty * eye for penalty in grid.forward_penalties]
    orders = [forward(matrix, M, grid.forward_sizes) for matrix in matrices]
    models = [
        solved(matrix, M, order[:size])
        for size in grid.forward_sizes
        for matrix, order in zip(matrices, orders, strict=True)
    ]
    strength = np.linalg.norm(M, axis=1)
    order = np.argsort(-strength)
    for size, penalties in zip(grid.screened_sizes, grid.screened_penalties, strict=True):
        models += [solved(split.cov + a * eye, M, order[:size]) for a in penalties[:-1]]
        threshold = np.append(strength[order], 0)[size]
        S = M * (1 - threshold / strength).clip(0)[:, None]
        models.append(S @ np.linalg.solve(S.T @ (split.cov + penalties[-1] * eye) @ S, S.T @ M))
    return np.array(models)


def search(X, Y, folds):
    """The raw coefficients (q, p), the order of the columns, and the Q² of each size."""
    (n, p), q, y_sd = X.shape, Y.shape[1], Y.std(0, ddof=1)
    splits = [Split(X, Y / y_sd, folds != fold) for fold in range(-1, folds.max() + 1)]
    grid, correlation = rules.candidate_grid(p, q, 1.0, False), np.atleast_2d(np.corrcoef(Y.T))
    models = [candidates(split, grid) for split in splits]
    errors = np.array([list(map(s.errors, own)) for s, own in zip(splits, models, strict=True)])
    averages, effective = [], q**2 / np.square(correlation).sum()
    for index, own in enumerate(models):
        others = np.delete(errors, index, 0).sum(0)
        evidence = np.log(others.sum(1, keepdims=True)) * effective**0.5 + np.log(others)
        weights = rules.prior(grid)[:, None] * np.exp(-rules.SHARPNESS * n * evidence)
        weights /= weights.sum(0)
        averages.append((own * weights[:, None]).sum(0))
        if not index:
            mean_penalty = np.exp(weights.mean(1) @ np.log(rules.penalties(grid)))

    def gains(coefs):
        return totals - sum(split.errors(coef) for split, coef in zip(splits, coefs, strict=True))

    totals = sum(split.errors(0 * averages[0]) for split in splits)
    kept = rules.predictable(gains(averages), totals, abs(splits[0].cross).max(0), n, p)
    averages = [average * kept for average in averages]
    unshared = 2 * np.linalg.eigvalsh(splits[0].cov)[: -(min(n, p) // 2)].sum() / p
    penalty, paths = min(max(mean_penalty, 4 * unshared), 1), []
    for split, average in zip(splits, averages, strict=True):
        matrix = split.cov + penalty * np.eye(p)
        order = forward(matrix, matrix @ average, rules.growing_sizes(p, rules.PROJECTION_STEPS))
        paths.append([solved(matrix, matrix @ average, order[:k]) for k in range(1, p + 1)])
        if split is splits[0]:
            first = order
            distances = [np.trace((average - b).T @ matrix @ (average - b)) for b in paths[0]]
    q2 = gains(averages).sum() / totals[kept].sum()
    allowed = rules.TOLERANCE * min(q2, 1 - q2) * kept.sum()
    by_size = np.array([gains(coefs).sum() / totals.sum() for coefs in zip(*paths, strict=True)])
    coef = paths[0][np.argmax(np.array(distances) <= allowed)]
    return (coef * y_sd).T / splits[0].sd, first, by_size
