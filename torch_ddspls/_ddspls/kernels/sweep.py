"""R² and Q² of one more component, for every resample of a chunk and every threshold."""

import torch
from torch import Tensor

from ..._numerics.deflation import Deflation, component_noise, entry_noise, score_survives
from ..._numerics.leading import normalize
from ..._numerics.moments import Moments, safe_divide
from . import eigen
from .budget import CACHED_X, Budget
from .screening import Screening, soft_shrink
from .survey import Survey, survey
from .whole_path import WholePath, memory_needed
from .workspace import Workspace

#: The first axis of a sweep's result. `q2_gain` is what the component adds to Q².
STATISTICS = ("r2", "r2_component", "q2", "q2_component", "q2_gain", "built")


def statistics_of_gains(gain: Tensor, total: Tensor, remaining: Tensor, built: Tensor) -> Tensor:
    """The `STATISTICS` (6, b, L), from what a component takes off the squared errors (b, 2, L).

    The second axis is in the bag, then out of it. `total` and `remaining` (b, 2, 1) are the errors
    of the mean and of the earlier components.
    """
    share = safe_divide(1.0, total)
    added = gain * share
    r2, q2 = torch.addcmul(added, total - remaining, share).unbind(1)
    r2_gain, q2_gain = added.unbind(1)
    q2_component = safe_divide(gain[:, 1], remaining[:, 1])
    return torch.stack([r2, r2_gain, q2, q2_component, q2_gain, built])


def whole_path_wins(found: Survey, n: int, n_entries: int, n_pairs: int) -> bool:
    """Compare rough costs of the two strategies, in nanoseconds as measured on a CPU."""
    b, rows = len(found.M), found.heights[0]
    # A product with few rows waits for the columns of X, if they are too many for the cache.
    dense = sum(
        width * (1.5 * b * height + n * max(0.04 * b, 0.5 * (width * n > CACHED_X)))
        for height, width in zip(found.heights, found.widths, strict=True)
    )
    sums = b * len(found.values) * rows * (4 * rows + 5 * n)
    return n_entries * (70 + 0.4 * n) + 20 * n_pairs + sums < dense


class Sweeper:
    """Tries thresholds on chunks of resamples, and moves chunks on by one component."""

    def __init__(self, y: Moments, budget: Budget) -> None:
        self._y, self._budget = y, budget  # the moments of all rows
        self._workspace = Workspace(y.centre)

    def advance(self, state: Deflation, threshold: float, keep_weights: bool) -> Deflation:
        """Add the component of one threshold to each resample."""
        M = state.covariance
        S = soft_shrink(M, threshold, self._workspace.take("S", *M.shape))
        torch.hardshrink(S, entry_noise(M.dtype), out=S)
        excess = torch.maximum(S.amax(2), -S.amin(2))
        u = S
        if S.shape[1] > 1:  # these vectors are few, so start with the greater effort
            u = eigen.settle(eigen.right_vectors, S, self._workspace, eigen.EFFORTS[1:])[:, None]
        columns = None
        if u.is_cpu and (X := state.x.block.values).numel() > CACHED_X:
            (used,) = u.any(0)[0].nonzero(as_tuple=True)
            columns = used if len(used) <= min(self._budget.tile, X.shape[1] // 8) else None
        return state.extend(normalize(u), excess, keep_weights, columns)

    def _scores(self, state: Deflation, found: Survey) -> tuple[Tensor, Tensor]:
        """X·u (L, b, n), not yet centred or deflated, and ‖u‖² (L, b), by the cheaper strategy."""
        columns, inverse, M = state.x.block.values.T, state.x.inverse, found.M
        n, rows = columns.shape[1], found.heights[0]
        # Sparse work suits a CPU. Other devices are better at dense products.
        if M.is_cpu and 0 < rows <= eigen.LARGEST_GRAM and whole_path_wins(found, n, 0, 0):
            active = torch.abs(M, out=self._workspace.take("S", *M.shape)) > found.cuts[0]
            per_column = active.sum(1, dtype=torch.uint8).long()
            totals = torch.stack([per_column.sum(), per_column.square_().sum()]).tolist()
            n_entries, n_pairs = totals[0], (totals[1] - totals[0]) // 2
            room = min(self._budget.sparse, 2**35) * (M.numel() < 2**31)  # indices have 32 bits
            fits = memory_needed(found, n, n_entries, n_pairs) <= room
            if fits and whole_path_wins(found, n, n_entries, n_pairs):
                return WholePath(found, active, self._workspace).scores(columns, inverse, n_pairs)
        return Screening(found, columns, inverse, self._budget, self._workspace).scores()

    def statistics(self, state: Deflation, out_of_bag: Tensor, thresholds: list[float]) -> Tensor:
        """The `STATISTICS` (6, b, L) at ascending thresholds, with out-of-bag weights (b, n)."""
        w = state.w
        sides = torch.cat([w, out_of_bag[:, None]], 1)  # (b, 2, n): in the bag, and out of it
        # Errors are measured in the standard deviations of all rows, not those of the resample.
        errors = state.centred_y(self._y)
        total = remaining = sides @ errors.square().sum(1)[..., None]  # (b, 2, 1)
        if state.scores.shape[1]:
            errors.baddbmm_(state.y_loadings_in(self._y).mT, state.scores, alpha=-1)
            remaining = sides @ errors.square().sum(1)[..., None]
        weighted = (sides[:, :, None] * errors[:, None]).flatten(1, 2)  # (b, 2q, n)
        # The constant is deflated from a score just as the earlier scores are.
        basis = torch.cat([torch.ones_like(w), state.scores], 1)
        duals = torch.cat([w / w.sum(2, keepdim=True), state.duals], 1)
        variances = (state.scores.square() * w).sum(2)[:, None]  # (b, 1, R)

        gains, builts = [], []
        for start in range(0, len(thresholds), self._budget.thresholds):
            part = thresholds[start : start + self._budget.thresholds]
            found = survey(state.covariance, part, self._workspace)
            raw, lengths = self._scores(state, found)
            raw = raw.transpose(0, 1)  # (b, L, n)
            overlap = duals @ raw.mT  # (b, R + 1, L)
            t = torch.bmm(overlap.mT, basis, out=self._workspace.take("sums", *raw.shape))
            torch.sub(raw, t, out=t)
            cross_in, cross_out = (weighted @ t.mT).chunk(2, 1)  # (b, q, L) each
            square_in, square_out = (sides @ t.square_().mT).chunk(2, 1)  # (b, 1, L) each
            top, removed = found.row_top[..., None], variances @ overlap[:, 1:].square()
            built = top.amax(1, keepdim=True) - found.thresholds > component_noise(t.dtype)
            built &= score_survives(square_in, removed, lengths.T[:, None])
            c = torch.where(built & (top > found.cuts), cross_in / square_in, 0.0)
            # ‖e‖² − ‖e − t·c‖² = c·(2·e't − c·t't), and in the bag c·t't is e't.
            out = torch.addcmul(2 * cross_out, c, square_out, value=-1)
            gains.append(torch.stack([(c * cross_in).sum(1), (c * out).sum(1)], 1))
            builts.append(built[:, 0])

        return statistics_of_gains(torch.cat(gains, 2), total, remaining, torch.cat(builts, 1))
