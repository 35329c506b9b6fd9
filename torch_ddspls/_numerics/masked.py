"""The deflation for a Y that lacks some cells. See docs/missing.md.

The scores are those of all rows. Each response is regressed on them over the rows that have it.
There they are neither centred nor orthogonal, so each component refits the earlier loadings and
the intercept. Nothing is filled in, so rows of weight 0 cannot inform the fit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .deflation import Deflation
from .low_rank import cholesky, solve
from .moments import (
    Moments,
    Shifted,
    as_counts,
    column_moments,
    degrees_of_freedom,
    safe_divide,
    weighted_moments,
)


def observed_moments(Y: Tensor, weights: Tensor) -> Moments:
    """The moments of Y (n, q) under cell `weights` (q, n). Each response needs a positive one."""
    separate = column_moments(Y.T[..., None], weights)  # as q blocks of one column
    block, values = separate.block, separate.block.values[..., 0].T
    joined = Shifted(values, values.square(), block.origin[:, 0], block.unit[:, 0])
    return Moments(joined, separate.centre[:, 0], separate.inv_std[:, 0])


def _reweighted(block: Shifted, weights: Tensor) -> Moments:
    """The moments of Y under cell weights (..., q, n). A response without any is constant."""
    has_rows = weights.sum(-1) > 0
    columns = (part.T[..., None] for part in (block.values, block.squares))
    separate = Shifted(next(columns), next(columns), block.origin[:, None], block.unit[:, None])
    found = weighted_moments(separate, weights + ~has_rows[..., None])
    return Moments(block, found.centre[..., 0] * has_rows, found.inv_std[..., 0] * has_rows)


@dataclass(frozen=True)
class ObservedResponses:
    """The observed cells of Y, under each row of weights."""

    observed: Tensor  # (q, n), 1 or 0
    moments: Moments
    values: Tensor  # (..., q, n), standardized; 0 where missing
    w: Tensor  # (..., q, n), scaled so that Σ w·a·b is a covariance over the response's rows
    response_weight: Tensor  # (..., q, 1), by which a response's covariances are multiplied in M
    shrinkage: Tensor  # (..., q, 1), a ridge on the loadings of scores of variance 1

    @staticmethod
    def of(block: Shifted, observed: Tensor, weights: Tensor) -> "ObservedResponses":
        counts = as_counts(weights)[..., None, :]
        own = counts * observed
        rows, moments = own.sum(-1, keepdim=True), _reweighted(block, own)
        values = (block.values.T - moments.centre[..., None]) * moments.inv_std[..., None]
        # Chance correlations grow as 1/√rows. This makes them alike, so one threshold serves all.
        response_weight = safe_divide(rows, rows.amax(-2, keepdim=True)).sqrt()
        # With as many components as a response has rows, least squares alone would explode.
        lacking = (counts - own).sum(-1, keepdim=True) / counts.sum(-1, keepdim=True)
        w = safe_divide(own, degrees_of_freedom(own))
        values, shrinkage = values * observed, safe_divide(lacking, rows)
        return ObservedResponses(observed, moments, values, w, response_weight, shrinkage)


@dataclass(frozen=True, kw_only=True)
class MaskedDeflation(Deflation):
    """A `Deflation` for a Y with NaN. `y` is centred on the intercepts, and `residual` gives M."""

    responses: ObservedResponses
    gram: Tensor  # (..., q, 1 + R, 1 + R), the products of the `basis` over each response's rows
    cross: Tensor  # (..., q, 1 + R), the products of the `basis` with each response
    kept: Tensor  # (..., q, 1 + R), 0 where a component leaves a response out

    @staticmethod
    def begin(x: Moments, y: Shifted, observed: Tensor, weights: Tensor) -> "MaskedDeflation":
        """The state before any component, for the `observed` cells (q, n) and weights (..., n)."""
        responses = ObservedResponses.of(y, observed, weights)
        total = responses.w.sum(-1, keepdim=True)
        state = MaskedDeflation(
            **vars(Deflation.start(x, responses.moments, weights)),
            responses=responses,
            gram=total[..., None],
            cross=torch.zeros_like(total),
            kept=torch.ones_like(total),
        )
        return state.regressed()

    def reweighted(self, weights: Tensor) -> "MaskedDeflation":
        """The state of this X and Y before any component, under other weights (..., n)."""
        x = weighted_moments(self.x.block, weights)
        return MaskedDeflation.begin(x, self.y.block, self.responses.observed, weights)

    @property
    def basis(self) -> Tensor:
        """The constant and the scores, (..., 1 + R, n)."""
        return pad(self.scores, (0, 0, 1, 0), value=1.0)

    def factor(self, ridge: Tensor | float = 0.0, count: int | None = None) -> Tensor:
        """The Cholesky factors (..., q, 1 + count, 1 + count) of the normal equations."""
        size = 1 + (self.scores.shape[-2] if count is None else count)
        kept, variances = self.kept[..., :size], pad(self.variances, (1, 0))[..., None, :size]
        gram = self.gram[..., :size, :size] * kept[..., None] * kept[..., None, :]
        prior = variances * (1 - kept + kept * self.responses.shrinkage)
        prior = prior + (prior + gram.diagonal(0, -2, -1) <= 0)  # no rows, or an empty component
        if size > 1 and (isinstance(ridge, Tensor) or ridge):
            W = pad(self.rotations[..., : size - 1, :], (0, 0, 1, 0))
            gram = gram + (ridge * (W @ W.mT))[..., None, :, :]
        return cholesky(gram, prior)

    def regressed(self, ridge: Tensor | float = 0.0, count: int | None = None) -> "MaskedDeflation":
        """A copy with each response regressed on the first `count` scores, or on all."""
        factor, own, basis = self.factor(ridge, count), self.responses, self.basis
        solution = solve(factor, (self.cross * self.kept)[..., : factor.shape[-1]])
        solution = pad(solution, (0, basis.shape[-2] - factor.shape[-1]))  # (..., q, 1 + R)
        errors = (own.values - solution @ basis) * own.response_weight * safe_divide(own.w, self.w)
        # Against what is orthogonal to the scores, X has the covariances of the deflated X.
        errors = errors - (errors @ self.duals.mT) @ self.scores
        centre = own.moments.centre + safe_divide(solution[..., 0], own.moments.inv_std)
        y = replace(own.moments, centre=centre)
        return replace(self, y=y, y_loadings=solution[..., 1:].mT, residual=errors)

    def errors(self, whole: Moments) -> Tensor:
        """The model's errors (..., q, n) in the standard deviations of `whole`; 0 where missing."""
        return super().errors(whole) * self.responses.observed

    def extend(
        self, u: Tensor, excess: Tensor, keep_weights: bool = True, columns: Tensor | None = None
    ) -> "MaskedDeflation":
        state = super().extend(u, excess, keep_weights, columns)
        assert isinstance(state, MaskedDeflation)
        weighted = self.responses.w * state.scores[..., -1:, :]  # (..., q, n)
        edge = weighted @ state.basis.mT  # (..., q, 2 + R)
        gram = pad(self.gram, (0, 1, 0, 1))
        gram[..., -1, :] = gram[..., :, -1] = edge
        cross = (weighted * self.responses.values).sum(-1, keepdim=True)
        kept = ((excess > 0) & state.built[..., -1:])[..., None].expand_as(cross).to(cross.dtype)
        cross, kept = torch.cat([self.cross, cross], -1), torch.cat([self.kept, kept], -1)
        return replace(state, gram=gram, cross=cross, kept=kept).regressed()
