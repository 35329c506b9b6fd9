"""Backward elimination the slow, obvious way: one resample, penalty and component at a time."""

from copy import copy
from types import SimpleNamespace

import numpy as np

from tests import literal
from torch_ddspls._ddspls.search import elimination_rules as rules


class Bag:
    """The rows `inside`, with repeats, and the out-of-bag weights. Y is standardized."""

    def __init__(self, X, Y, inside, outside):
        self.X, self.Y, self.inside, self.outside = X, Y, inside, outside
        self.columns = np.flatnonzero(np.ptp(X, axis=0) > 0)

    def weights(self, depth):
        rows = self.X[self.inside][:, self.columns]
        return literal.fit(rows, self.Y[self.inside], [0] * depth).weights

    def regress(self, U, ridge):
        """The standardized coefficients (k, q) in the span of U, and the residuals of all rows."""
        Z, mean, scale = literal.standardize(self.X[self.inside][:, self.columns])
        Y = self.Y - self.Y[self.inside].mean(0)
        T, penalty = Z @ U, ridge * (len(Z) - 1) * U.T @ U
        coef = U @ np.linalg.solve(T.T @ T + penalty, T.T @ Y[self.inside])
        return coef, Y - (self.X[:, self.columns] - mean) / scale @ coef

    def errors(self, U, ridge):
        return self.outside @ self.regress(U, ridge)[1] ** 2

    def q2(self, U, ridge, kept=True):
        totals = self.errors(U[:, :0], 0)
        return ((totals - self.errors(U, ridge)) * kept).sum() / totals.sum()

    def eliminate(self, n_components, ridge, response_weight, size):
        coef, _ = self.regress(self.weights(n_components), ridge)
        order = np.argsort(
            -((coef * response_weight) ** 2).sum(1).astype(np.float32), kind="stable"
        )
        self.columns = np.sort(self.columns[order[:size]])


def elimination(X, Y, weights, counts, options):
    """The steps, and at each the resamples and the whole sample's columns. Weights are integers."""
    X, Y, weights, rows = np.asarray(X), np.asarray(Y), np.asarray(weights), np.arange(len(X))
    weights = weights.astype(int)
    Y = Y / literal.standardize(Y[rows.repeat(weights)])[2]
    whole = Bag(X, Y, rows.repeat(weights), None)
    bags = [Bag(X, Y, rows.repeat(c * weights), (c == 0) * weights) for c in np.asarray(counts)]
    sizes, grid = rules.step_sizes(len(whole.columns), options), rules.ridge_grid(1.0, options)
    found = SimpleNamespace(steps=[], columns=[], bags=[])
    for size, following in zip(sizes, [*sizes[1:], 0], strict=True):
        depth = rules.depth_on(size, found.steps, int((weights > 0).sum()), options)
        ridges = rules.ridges_on(depth, found.steps, grid)
        spans = [bag.weights(depth) for bag in bags]
        q2 = [
            [[bag.q2(U[:, : r + 1], ridge) for r in range(depth)] for ridge in ridges]
            for bag, U in zip(bags, spans, strict=True)
        ]
        step = rules.best_at_step(size, np.array(q2), ridges, options)
        found.steps.append(step)
        found.columns.append(whole.columns)
        found.bags.append([copy(bag) for bag in bags])
        fits = [(bag, U[:, : step.n_components]) for bag, U in zip(bags, spans, strict=True)]
        left = np.array([bag.errors(U, step.resample_ridge) for bag, U in fits])
        totals = np.array([bag.errors(U[:, :0], 0) for bag, U in fits])
        response_weight = rules.ranking_weights(totals - left, totals, options)
        for bag, ridge in [(whole, step.ridge), *((bag, step.resample_ridge) for bag in bags)]:
            bag.eliminate(
                step.n_components, rules.ranking_ridge(ridge, options), response_weight, following
            )
    return found
