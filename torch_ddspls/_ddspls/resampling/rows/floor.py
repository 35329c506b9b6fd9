"""The noise floor: below it, a threshold lets chance correlations through."""

import math

import torch
from torch import Tensor

from ...._numerics.deflation import Deflation


class NoiseFloor:
    """The mean over (k, j) of √(log(max(p, q))·θ_kj / n), for unbatched states of the same data.

    θ_kj is the mean of (x_ij·y_ik − M_kj)² over the deflated rows. Constant columns do not count.
    """

    def __init__(self, start: Deflation, weights: Tensor) -> None:
        x, total = start.x, weights.sum()
        counts = [part.sign().sum() for part in (x.inv_std, start.y.inv_std, weights)]
        p, q, rows, size, share = torch.stack([*counts, total, start.w.sum()]).tolist()
        # Small weights do not make the rows fewer.
        self.factor: float = math.sqrt(math.log(max(p, q, 1)) / max(size, rows)) / max(p * q, 1)
        # mean(x·y) is M·(n − 1)/n, so θ = mean(x²·y²) − M²·(2(n − 1)/n − 1).
        self._beta, self._shares = 1 - 2 / share, weights / total
        self._x = x.block.values, x.centre, x.inv_std

    def total(self, state: Deflation, y: Tensor, tile: int) -> Tensor:
        """Σ √θ, for the deflated responses y (q, n). X is deflated `tile` columns at a time."""
        M, is_deflated = state.covariance, state.scores.shape[0] > 0
        theta, y_squares = M * M, (y * y).mul_(self._shares)
        whole = (*self._x, theta, state.x_loadings if is_deflated else theta)
        parts = [t.split(tile, -1) if tile < M.shape[1] else (t,) for t in whole]
        for values, centre, inv_std, out, loadings in zip(*parts, strict=True):
            X = (values - centre).mul_(inv_std)
            if is_deflated:
                X.addmm_(state.scores.T, loadings, alpha=-1)
            out.addmm_(y_squares, X.mul_(X), beta=self._beta)
        return theta.clamp_min_(0).sqrt_().sum()
