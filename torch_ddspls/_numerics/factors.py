"""Fits `LowRank` to the observed cells of X by EM, adding factors in steps. See docs/missing.md."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .leading import eigh
from .low_rank import BLOCK_ELEMENTS, LowRank, cholesky, masked_grams, solve
from .moments import column_moments, safe_divide, safe_rsqrt

MAX_RANK = 48
ENOUGH_ROWS = 2000  # for each column; more would hardly change its loadings
_LEAST_NOISE = 1e-6  # as a share of a column's variance
_POOLED_ROWS = 4.0  # what the mean noise of all columns counts for in that of each
_MARGIN = 1.1  # by which a factor must pass the largest that noise would give
_FEW_COLUMNS = 40  # below which the margin falls


@dataclass(frozen=True)
class _Data:
    """Standardized columns that vary, on rows of positive weight."""

    values: Tensor  # (n, p), 0 where missing
    mask: Tensor | None  # (n, p), 1 where observed; None if all are
    weights: Tensor  # (n,), which sum to the effective number of rows
    counts: Tensor  # (p,), the weight of the observed cells


@dataclass(frozen=True)
class _Parameters:
    """The factor model's parameters, in standardized units, and the residual that they leave."""

    offset: Tensor  # (p,)
    loadings: Tensor  # (p, k)
    noise: Tensor  # (p,)
    residual: Tensor  # (n, p), 0 where missing


def _e_step(data: _Data, state: _Parameters) -> tuple[Tensor, Tensor]:
    """The mean (n, k) and covariance (n or 1, k, k) of each row's factors, standardized."""
    w, precision = data.weights / data.weights.sum(), state.noise.rsqrt()[:, None]
    whitened, centred = state.loadings * precision, data.values - state.offset
    whole = whitened.T @ whitened
    if data.mask is None:
        gram = whole[None]
    else:
        gram, centred = masked_grams(data.mask, whitened), centred.mul_(data.mask)
    identity = torch.eye(len(whole), dtype=w.dtype, device=w.device)
    half = torch.linalg.solve_triangular(cholesky(gram, 1.0), identity, upper=False)
    covariance = half.mT @ half
    scores = torch.einsum("nk,nkl->nl", centred @ (whitened * precision), covariance)
    # Any basis of the factors is as likely. This one, of uncorrelated factors with orthogonal
    # loadings, saves most of EM's steps, and lets each factor have a prior of its own.
    scores = scores - w @ scores
    factor = cholesky((scores.T * w) @ scores + torch.einsum("n,nkl->kl", w, covariance), 0.0)
    axes = eigh(factor.T @ whole @ factor)[1].flip(1)
    rotation = torch.linalg.solve_triangular(factor.T, axes, upper=True)
    return scores @ rotation, rotation.T @ covariance @ rotation


def _em_step(data: _Data, state: _Parameters) -> _Parameters:
    """One step of EM: regress each column on the factors, over the rows that have it."""
    (scores, covariance), w, counts = _e_step(data, state), data.weights, data.counts
    design, total = pad(scores, (1, 0), value=1.0), w.sum()
    right, width = data.values.T @ (design * w[:, None]), design.shape[1]  # (p, 1 + k)
    # Each factor's loadings have a normal prior, with their own mean square as its variance.
    size = (right[:, 1:] / counts[:, None]).square().mean(0).clamp_min(_LEAST_NOISE**2)
    prior = pad(state.noise[:, None] / size, (1, 0))
    if data.mask is None:
        solution = right / (total + prior)
    else:
        moments = pad(covariance, (1, 0, 1, 0)).addcmul_(design[:, :, None], design[:, None, :])
        moments, step = moments.flatten(1).mul_(w[:, None]), max(1, BLOCK_ELEMENTS // width**2)
        parts = zip(data.mask.T.split(step), prior.split(step), right.split(step), strict=True)
        solution = torch.cat(
            [solve(cholesky((m @ moments).view(-1, width, width), a), b) for m, a, b in parts]
        )
    loadings, residual = solution[:, 1:], torch.addmm(data.values, design, solution.T, alpha=-1)
    if data.mask is not None:
        residual.mul_(data.mask)
    posterior = torch.einsum("n,nkl->kl", w / total, covariance)
    squares = w @ residual.square() + counts * ((loadings @ posterior) * loadings).sum(1)
    free = (counts - (counts[:, None] / (counts[:, None] + prior)).sum(1)).clamp_min(0)
    pooled = squares.sum() / free.sum().clamp_min(1)
    noise = (squares + _POOLED_ROWS * pooled) / (free + _POOLED_ROWS)
    return _Parameters(solution[:, 0], loadings, noise.clamp_min(_LEAST_NOISE), residual)


def _new_factors(data: _Data, state: _Parameters, most: int, generator: torch.Generator) -> Tensor:
    """The loadings (p, at most `most`) of the patterns in the residual that noise would lack."""
    (n, p), k = state.residual.shape, state.loadings.shape[1]
    # With rows and columns of equal size, the singular values of noise end at √n + √p, and
    # neither one far row nor one skewed column passes for a factor.
    w, squares = data.weights.clamp_max(1), state.residual.square()
    rows = safe_divide(w, squares @ state.noise.reciprocal())
    columns = rows @ squares
    floor = _LEAST_NOISE * (rows.sum() if data.mask is None else rows @ data.mask)
    scaled = torch.mul(state.residual, rows.sqrt()[:, None], out=squares)
    scaled.mul_(safe_rsqrt(columns + floor, columns > 0))
    shape = n, min(most + 4, n, p)
    left = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32).to(scaled)
    for _ in range(3):
        left = torch.linalg.qr(((left.T @ scaled) @ scaled.T).T)[0]
    image = left.T @ scaled
    values, vectors = eigh(image @ image.T)
    height, width = (w.sum() - 1 - k).clamp_min(1), p - k
    edge = (height.sqrt() + width**0.5) ** 2 * p / (height * width)
    # With few columns, scaling the rows flattens true factors too, and a false one costs little.
    margin = _MARGIN - 0.1 * max(0, _FEW_COLUMNS / width - 1)
    count = min(most, int((values > margin * edge).sum()))
    scores = left @ vectors.flip(1)[:, :count] * (w / w.sum()).sqrt()[:, None]
    loadings: Tensor = (scores.T @ state.residual * (data.weights.sum() / data.counts)).T
    return loadings


def _fit_adding_factors(data: _Data) -> _Parameters:
    """Alternate between adding factors and an EM step. Two more steps follow the last factor."""
    p, ones = len(data.counts), torch.ones_like(data.counts)
    state = _Parameters(ones * 0, ones.new_zeros(p, 0), ones, data.values)
    limit = min(MAX_RANK, p - 1, round(float(data.weights.sum())) // 2)
    generator, steps_left = torch.Generator().manual_seed(0), 2
    while steps_left:
        if (k := state.loadings.shape[1]) < limit:
            new = _new_factors(data, state, min(limit - k, max(4, k // 2)), generator)
            state = replace(state, loadings=torch.cat([state.loadings, new], 1))
        if not state.loadings.shape[1]:
            break
        steps_left -= state.loadings.shape[1] == k
        state = _em_step(data, state)
    return state


def _effective(weights: Tensor) -> Tensor:
    """Weights that sum to (Σw)² / Σw²: copies of a row are no new evidence of a factor."""
    weights = weights / weights.max()
    return weights * (weights.sum() / weights.square().sum())


def _enough_rows(absent: Tensor, weights: Tensor) -> Tensor:
    """The rows of positive weight; of very many, a sample that has enough of every column."""
    rows = weights.nonzero()[:, 0]
    wanted = round(ENOUGH_ROWS * len(rows) / float(_effective(weights).sum()))
    if len(rows) <= wanted:
        return rows
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    kept, seen = [], rows.new_zeros(absent.shape[1])
    for part in rows[order.to(rows.device)].split(-(-wanted // 4)):
        if not bool((short := seen < wanted).any()):
            break
        present = ~absent[part]
        kept.append(part[(present & short).any(1)])
        seen += present.sum(0)
    return torch.cat(kept)


def fit_low_rank(X: Tensor, absent: Tensor, weights: Tensor) -> LowRank:
    """The model of X (n, p), whose `absent` cells (n, p) hold their column's weighted mean."""
    if len(rows := _enough_rows(absent, weights)) < len(X):
        X, absent, weights = X[rows], absent[rows], weights[rows]
    w, mask = _effective(weights), (~absent).to(X.dtype) if bool(absent.any()) else None
    moments = column_moments(X, ddof=0) if bool((w == 1).all()) else column_moments(X, w, ddof=0)
    values, counts = moments.standardized(), w.sum().expand(X.shape[1])
    scale, varies = moments.scale * moments.varies, moments.varies
    if mask is not None:
        counts = w @ mask
        spread = safe_divide(w.sum(), counts).sqrt()  # the means add nothing to a variance
        values, scale = values.mul_(mask).div_(spread), scale * spread
    if not bool(varies.all()):
        values, counts = values[:, varies], counts[varies]
        mask = None if mask is None else mask[:, varies]
    state = _fit_adding_factors(_Data(values, mask, w, counts))

    def widened(part: Tensor, other: float = 0.0) -> Tensor:
        return part.new_full((len(varies), *part.shape[1:]), other).index_put_((varies,), part)

    # A value counts up to one range beyond those seen: further out, it would swamp its row.
    low, high = values.amin(0) - state.offset, values.amax(0) - state.offset
    return LowRank(
        mean=moments.mean + scale * widened(state.offset),
        scale=scale,
        loadings=widened(state.loadings),
        noise=widened(state.noise, 1.0),
        low=widened(2 * low - high),
        high=widened(2 * high - low),
    )
