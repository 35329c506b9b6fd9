"""R² and Q² of one more component, for every resample of a chunk and every threshold."""

import torch
from torch import Tensor

from .._core.components import Deflation, component_noise, score_survives
from .._core.leading import normalize
from .._core.moments import Moments, safe_divide
from .budget import Budget
from .directions import Directions, Workspace

#: The first axis of a sweep's result. `q2_gain` is what the component adds to Q².
STATISTICS = ("r2", "r2_component", "q2", "q2_component", "q2_gain", "built")


class Sweeper:
    """Tries thresholds on chunks of resamples, and moves chunks on by one component."""

    def __init__(self, y: Moments, budget: Budget) -> None:
        self._y, self._budget = y, budget  # the moments of all rows
        self._workspace = Workspace(y.centre)

    def _directions(self, state: Deflation, thresholds: Tensor) -> Directions:
        budget = self._budget
        return Directions(state.covariance, thresholds, self._workspace, budget.block, budget.slack)

    def advance(self, state: Deflation, threshold: float, keep_weights: bool) -> Deflation:
        """Add the component of one threshold to each resample."""
        directions = self._directions(state, state.w.new_full((1,), threshold))
        u = torch.zeros_like(state.x.centre)
        for _, screened in directions:
            u.index_copy_(1, directions.order, normalize(screened[0]))
        excess = directions.excess[0]
        return state.extend(u[:, None], excess, keep_weights)

    def _scores(self, state: Deflation, directions: Directions) -> Tensor:
        """X·u for unit weights u, not yet centred or deflated: (b, L, n)."""
        Z, order, tile = state.x.block.values, directions.order, self._budget.tile
        count, b = directions.excess.shape[:2]
        inverse = state.x.inverse.gather(1, order.expand(b, -1))
        scores = self._workspace.take("t", count, b, len(Z))
        lengths = scores.new_ones(count, b)

        def columns(start: int) -> Tensor:
            index = order[start : start + tile].expand(len(Z), -1)
            return torch.gather(Z, 1, index, out=self._workspace.take("X", *index.shape)).T

        whole = columns(0) if len(order) <= tile else None
        for block, u in directions:
            width = block.columns
            torch.linalg.vector_norm(u, dim=2, out=lengths[block.start : block.stop])
            u = u.mul_(inverse[:, :width]).view(-1, width)
            target = scores[block.start : block.stop].view(len(u), -1)
            if whole is not None:
                torch.mm(u, whole[:width], out=target)
                continue
            for start in range(0, width, tile):
                part = u[:, start : start + tile]
                target.addmm_(part, columns(start)[: part.shape[1]], beta=min(start, 1))
        scores[directions.blocks[-1].stop if directions.blocks else 0 :] = 0
        unit = self._workspace.take("T", b, count, len(Z))
        return torch.mul(scores.transpose(0, 1), safe_divide(1.0, lengths).T[..., None], out=unit)

    def statistics(self, state: Deflation, out_of_bag: Tensor, thresholds: Tensor) -> Tensor:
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
        for part in thresholds.split(self._budget.thresholds):
            directions = self._directions(state, part)
            t = self._scores(state, directions)
            overlap = duals @ t.mT  # (b, R + 1, L)
            t.baddbmm_(overlap.mT, basis, alpha=-1)
            cross_in, cross_out = (weighted @ t.mT).chunk(2, 1)  # (b, q, L) each
            square_in, square_out = (sides @ t.square_().mT).chunk(2, 1)  # (b, 1, L) each
            excess = directions.excess.permute(1, 2, 0)
            built = excess.amax(1, keepdim=True) > component_noise(t.dtype)
            built &= score_survives(square_in, variances @ overlap[:, 1:].square())
            c = torch.where(built & (excess > 0), cross_in / square_in, 0.0)
            # ‖e‖² − ‖e − t·c‖² = c·(2·e't − c·t't), and in the bag c·t't is e't.
            out = torch.addcmul(2 * cross_out, c, square_out, value=-1)
            gains.append(torch.stack([(c * cross_in).sum(1), (c * out).sum(1)], 1))
            builts.append(built[:, 0])

        gain = torch.cat(gains, 2)  # (b, 2, L)
        share = safe_divide(1.0, total)
        added = gain * share
        (r2, q2), (r2_gain, q2_gain) = (
            (added + (total - remaining) * share).unbind(1),
            added.unbind(1),
        )
        q2_component = safe_divide(gain[:, 1], remaining[:, 1])
        return torch.stack([r2, r2_gain, q2, q2_component, q2_gain, torch.cat(builts, 1)])
