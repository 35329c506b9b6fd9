"""The CCR recursion, for a batch of fits at once.

The loading of a predictor is its coefficient in the model of y on the earlier components and
that predictor alone. For least squares and LDA this needs only three numbers, once the earlier
components are partialled out: the predictor's variance d, the variance e of y, and their
covariance c.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._numerics.leading import normalize
from ..._numerics.moments import safe_divide, safe_rsqrt
from .logistic import BLOCK_ARRAYS, Regressions
from .options import Recipe
from .sample import Sample


def tolerance(dtype: torch.dtype) -> float:
    """The share of a variance below which what is left of it counts as rounding."""
    return 1e-12 if dtype == torch.float64 else 2e-6


def _pooled(sample: Sample) -> Tensor:
    """(N − 2) / (N − 1), (B, 1, 1): LDA pools its covariance over two classes."""
    total = sample.counts.sum(-1, keepdim=True)
    return (total - 2).clamp_min(1) / (total - 1)


@dataclass(frozen=True)
class Components:
    """K components of each fit. Those that could not be built are zero, and come last."""

    sample: Sample
    recipe: Recipe
    loadings: Tensor  # (B, K, p), for standardized X, without the factor 1 / P
    scores: Tensor  # (B, K, n), also for rows of weight 0
    triangle: Tensor  # (B, K, K), lower: scores = triangle @ an orthonormal basis
    projections: Tensor  # (B, K, 1), of the target on that basis
    errors: Tensor  # (B, K, 1), the variance of the target that is left after each component
    built: Tensor  # (B, K, 1)

    def regress(self, count: int) -> tuple[Tensor, Tensor]:
        """The model of y on the first components: slopes (B, 1, count) and offset (B, 1, 1)."""
        sample = self.sample
        if self.recipe.method == "logistic":
            scores = self.scores[:, :count]
            inv_std = safe_rsqrt(sample.dot(scores, scores), self.built[:, :count])
            scores = scores * inv_std
            models = Regressions(sample, scores[:, :-1], self.recipe.logistic)
            theta = models.fit(scores[:, -1:].contiguous())
            return (theta[:, 1:] * inv_std).mT, theta[:, :1]
        projections = self.projections[:, :count]
        upper = self.triangle[:, :count, :count].mT
        slopes = torch.linalg.solve_triangular(upper, projections, upper=True).mT
        if self.recipe.method != "lda":
            return slopes * sample.y_scale, sample.y_mean
        floor = tolerance(slopes.dtype) * sample.dot(sample.target, sample.target)
        factor = _pooled(sample) / torch.maximum(self.errors[:, count - 1 : count], floor)
        # The class means of the predictor are its covariance with y over ± the class sizes.
        covariance = factor * projections.square().sum(1, keepdim=True)
        share = sample.y_mean
        midpoint = covariance * (1 / share - 1 / (1 - share)) / (2 * sample.w.sum(-1, keepdim=True))
        return slopes * factor, share.logit() - midpoint


def _pls_weights(c: Tensor, sample: Sample, recipe: Recipe) -> Tensor:
    """The unit weight vector of PLS with its largest entry positive, for standardized X."""
    unit = torch.ones_like(c) if recipe.scale else sample.scale
    weights = c * unit
    peak = weights.gather(-1, weights.detach().abs().argmax(-1, keepdim=True))
    return normalize(weights / torch.where(peak != 0, peak, 1.0)) * unit


def grow(sample: Sample, recipe: Recipe, count: int, index: Tensor, max_memory: int) -> Components:
    """Build `count` components from the columns `index` (B, P) of each fit."""
    w, residual, method = sample.w, sample.target, recipe.method
    tau, eps = tolerance(w.dtype), torch.finfo(w.dtype).eps
    chosen = index[:, None]
    usable = torch.zeros_like(sample.inv_std, dtype=torch.bool).scatter_(-1, chosen, True)
    usable &= sample.inv_std > 0
    limit = torch.minimum(usable.sum(-1, keepdim=True), (w > 0).sum(-1, keepdim=True) - 1)
    basis = w.sum(-1, keepdim=True).rsqrt().expand_as(w)  # the intercept comes first
    regressors = w[:, :0]  # the standardized scores so far
    e = initial = sample.dot(residual, residual)
    d = torch.ones_like(sample.inv_std)
    built = initial > 0
    steps = []
    for k in range(count):
        c, overlap = sample.covariances(torch.cat([residual, basis[:, -1:]], 1)).split(1, 1)
        d = d - overlap.square()
        free = usable & (d > tau)
        if method == "logistic":
            block = max_memory // (BLOCK_ARRAYS * w.element_size())
            slopes = Regressions(sample, regressors, recipe.logistic).slopes(index, block)
            effect = torch.zeros_like(c).scatter(-1, chosen, slopes) * free
        elif method == "lda":
            spread = torch.maximum(d * e - c.square(), tau * d * initial)
            effect = _pooled(sample) * c / torch.where(free, spread, torch.inf)
        else:
            effect = c / torch.where(free, d, torch.inf) if method == "lm" else c * usable
        size = effect.detach().abs().amax(-1, keepdim=True)
        if k == 0:
            first_size = size
        loading = _pls_weights(effect, sample, recipe) if method == "pls" else effect

        score = new = sample.combine(loading)
        duals, mix = (basis * w).mT, w.new_zeros(())
        for _ in range(2):  # the second pass removes the rounding of the first
            part = new @ duals
            new, mix = new - part @ basis, mix + part
        variance, left = sample.dot(score, score), sample.dot(new, new)
        built = built & (k < limit) & (size > tau * first_size) & (left > tau * variance)
        built = built & (e > (16 * eps) ** 2 * initial)  # y is not used up yet
        direction = new * safe_rsqrt(left, built)
        projection = sample.dot(direction, residual)
        residual = residual - projection * direction
        e = sample.dot(residual, residual)
        basis = torch.cat([basis, direction], 1)
        if method == "logistic":
            regressors = torch.cat([regressors, score * safe_rsqrt(variance, built)], 1)
        row = torch.cat([mix[..., 1:] * built, torch.where(built, left, 1.0).sqrt()], -1)
        row = pad(row, (0, count - k - 1))
        steps.append((loading * built, score * built, row, projection, e, built))
    return Components(sample, recipe, *(torch.cat(parts, 1) for parts in zip(*steps, strict=True)))


def reported(parts: Components) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Loadings (B, K, p) for standardized X, scores, slopes and offset, as users see them."""
    sample, count = parts.sample, parts.scores.shape[1]
    slopes, offset = parts.regress(count)
    if parts.recipe.method == "pls":  # uncorrelated scores, and the rotations that give them
        lengths = parts.triangle.diagonal(0, 1, 2)[:, None]
        mixing = parts.triangle / lengths
        loadings, scores = (
            torch.linalg.solve_triangular(mixing, rows, upper=False)
            for rows in (parts.loadings, parts.scores)
        )
        return loadings, scores, parts.projections.mT / lengths * sample.y_scale, offset
    n_predictors = (sample.inv_std > 0).sum(-1, keepdim=True).to(slopes.dtype)
    unit = sample.y_scale if parts.recipe.method == "lm" else 1.0
    factor = safe_divide(unit, n_predictors)
    return parts.loadings * factor, parts.scores * factor, safe_divide(slopes, factor), offset
