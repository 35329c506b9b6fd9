"""The noise floor: below it, a threshold lets chance correlations through."""

import torch
from torch import Tensor

from ..._numerics.deflation import Deflation


def noise_floor(state: Deflation, weights: Tensor, tile: int) -> Tensor:
    """The mean over (k, j) of √(log(max(p, q))·θ_kj / n), for an unbatched state.

    θ_kj is the mean of (x_ij·y_ik − M_kj)² over the deflated rows. Constant columns do not
    count. X is deflated `tile` columns at a time.
    """
    x, M, total = state.x, state.covariance, weights.sum()
    shares = weights / total
    y_squares = (state.y.standardized().T - state.y_loadings.T @ state.scores).square_() * shares
    # mean(x·y) is M·(n − 1)/n, so θ = mean(x²·y²) − M²·(2(n − 1)/n − 1).
    theta = M.square().mul_(1 - 2 / (state.w.sum()))
    for start in range(0, M.shape[1], tile):
        part = slice(start, start + tile)
        X = (x.block.values[:, part] - x.centre[part]).mul_(x.inverse[part])
        if len(state.scores):
            X.addmm_(state.scores.T, state.x_loadings[:, part], alpha=-1)
        theta[:, part] += y_squares @ X.square_()
    p, q = x.varies.sum(), state.y.varies.sum()
    n = torch.maximum(total, (weights > 0).sum())  # small weights do not make the rows fewer
    level = torch.maximum(p, q).clamp_min(1).to(M.dtype).log() / n
    return theta.clamp_min_(0).sqrt_().sum() * level.sqrt() / (p * q).clamp_min(1)
