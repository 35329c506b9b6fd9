"""A batch of resamples between two components, and the R² and Q² of a candidate for the next.

No coefficients are needed. A score t is made orthogonal to the earlier ones, and e't and t't, for
the current errors e, tell what it takes off the squared errors in the bag and out of it.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.deflation import Deflation, score_survives
from ..._numerics.moments import Moments, safe_divide
from ..q2 import statistics_of_gains
from .screening import ActiveSets, Scores, ScreeningIndex
from .workspace import Workspace

#: The weights u (b, k) and their columns (k,), or None for all.
Weights = tuple[Tensor, Tensor | None]
_LEFT_AFTER_UPDATE = 0.02  # an M whose entries all fall below this has lost too many digits
_ROUNDING = 8  # the error of a score in which nothing cancels, in units of the last place


class _Residuals:
    """The errors that the next score should predict, and the earlier scores it is deflated by.

    It starts before the first component. Errors are in the standard deviations `y` of all rows.
    """

    def __init__(self, state: Deflation, out_of_bag: Tensor, y: Moments) -> None:
        w = state.w
        self.w = torch.cat([w, out_of_bag.unsqueeze(1)], 1)  # (b, 2, n), in the bag and out of it
        self.errors = state.centred_y(y)  # (b, q, n), of the model so far
        # (b, q, 1), each resample's standard deviations in those of all rows.
        self.units = safe_divide(y.inv_std, state.y.inv_std).unsqueeze(2)
        # Both (b, R + 1, n). The constant is deflated from a score just as the earlier scores are.
        self.basis, self.duals = torch.ones_like(w), w / w.sum(2, keepdim=True)
        self.variances = w.new_zeros(len(w), 1, 1)  # (b, 1, R + 1), with 0 for the constant
        # Both (b, 2, 1): the squared errors of the mean, and those of the model so far.
        self.total = self.remaining = self._squared_errors()

    def _squared_errors(self) -> Tensor:
        return torch.bmm(self.w, (self.errors * self.errors).sum(1, keepdim=True).mT)

    def add(self, t: Tensor, dual: Tensor, loadings: Tensor) -> None:
        """Add a component's score (b, 1, n), its dual and its Y loadings (b, 1, q), in place."""
        self.errors.addcmul_(loadings.mT * self.units, t, value=-1)
        self.basis, self.duals = torch.cat([self.basis, t], 1), torch.cat([self.duals, dual], 1)
        self.variances = torch.cat([self.variances, torch.bmm(self.w[:, :1], (t * t).mT)], 2)
        self.remaining = self._squared_errors()

    def moments(self, raw: Tensor, work: Workspace) -> tuple[Tensor, Tensor, Tensor]:
        """Deflate `raw` (b, L, n) to t: returns e't (b, 2, q, L), t't (b, 2, L) and the overlap."""
        (b, count, n), dtype = raw.shape, raw.dtype
        w, basis, duals = (t.to(dtype) for t in (self.w, self.basis, self.duals))
        errors, q = work.cast("M", dtype, self.errors), self.errors.shape[1]
        overlap = torch.bmm(duals, raw.mT)  # (b, R + 1, L), the regression on the basis
        t = raw.baddbmm_(overlap.mT, basis, alpha=-1)
        weighted = work.take("spread", dtype, b, 2, min(q, count), n)
        torch.mul(w.unsqueeze(2), (errors if q <= count else t).unsqueeze(1), out=weighted)
        if q <= count:
            cross = torch.bmm(weighted.flatten(1, 2), t.mT).view(b, 2, q, count)
        else:
            cross = torch.bmm(weighted.flatten(1, 2), errors.mT).view(b, 2, count, q).mT
        return cross, torch.bmm(w, t.mul_(t).mT), overlap


class SweepState:
    """The deflation of b resamples, their out-of-bag weights (b, n), and all rows' Y moments."""

    def __init__(self, state: Deflation, out_of_bag: Tensor, y: Moments) -> None:
        self.state, self._out_of_bag, self._y = state, out_of_bag, y
        self._before: tuple[Tensor, Tensor] | None = None  # the last M, and Y't (b, q, 1)
        self._residuals: _Residuals | None = None  # may lag behind the state
        self.weights: dict[float, Weights] = {}  # of the thresholds last tried exactly

    def followed_by(self, state: Deflation) -> "SweepState":
        """The batch after one more component. It reuses this one's memory, which invalidates it."""
        batch = SweepState(state, self._out_of_bag, self._y)
        batch._residuals = self._residuals
        if state.residual.shape[1] > 1:
            weighted = state.scores[:, -1:] * state.w
            batch._before = self.screening.M, torch.bmm(self.state.residual, weighted.mT)
        return batch

    @cached_property
    def screening(self) -> ScreeningIndex:
        if self._before is not None:
            # M loses Y't·p', which takes one product with X in place of q.
            (M, cross), self._before = self._before, None
            M.addcmul_(cross, self.state.with_x(self.state.duals[:, -1:]), value=-1)
            screening = ScreeningIndex(M)
            if screening.smallest_maximum > _LEFT_AFTER_UPDATE:
                return screening
            del M, screening
        return ScreeningIndex(self.state.covariance)

    def _current_residuals(self) -> _Residuals:
        state = self.state
        residuals = self._residuals or _Residuals(state, self._out_of_bag, self._y)
        for r in range(residuals.basis.shape[1] - 1, state.scores.shape[1]):
            parts = (state.scores, state.duals, state.y_loadings)
            residuals.add(*(part.narrow(1, r, 1) for part in parts))
        self._residuals = residuals
        return residuals

    def statistics(self, active: ActiveSets, scores: Scores, work: Workspace) -> Tensor:
        """The `STATISTICS` (6, b, L) of the scores. Rough ones add a row of relative errors."""
        residuals, dtype = self._current_residuals(), scores.raw.dtype
        cross, squares, overlap = residuals.moments(scores.raw, work)
        (cross_in, cross_out), (square_in, square_out) = cross.unbind(1), squares.chunk(2, 1)
        removed = torch.bmm(residuals.variances.to(dtype), overlap.mul_(overlap)).squeeze(1)
        # Which entries pass is decided in the precision of M, since the statistics jump there.
        passes, variance = active.excess.bool(), square_in.squeeze(1)
        built = passes & score_survives(variance, removed, scores.squared_norms)
        c = cross_in / torch.where(built, variance, torch.inf).unsqueeze(1)
        if c.shape[1] > 1:
            c *= (self.screening.row_max.unsqueeze(2) - active.cuts).clamp_min_(0).sign_().to(dtype)
        # ‖e‖² − ‖e − t·c‖² = c·(2·e't − c·t't), and in the bag c·t't is e't.
        cross_out.add_(cross_out).addcmul_(c, square_out, value=-1)
        gain = cross.mul_(c.unsqueeze(1)).sum(2)  # (b, 2, L)
        rows = [built]
        if scores.error_bound is not None:
            # An error grows by what cancels in t, and rounding also by what cancels in M − λ.
            lost = (variance / removed.add_(overlap[:, 0]).add_(scores.squared_norms)).rsqrt_()
            excess, eps = active.excess.to(dtype), torch.finfo(dtype).eps
            # A u that comes from a single entry does not depend on its size.
            beyond = scores.squared_norms.sqrt().sub_(excess)
            several = torch.hardshrink(beyond, 2 * eps).sign_().abs_()
            error = several.mul_(excess + active.thresholds.to(dtype)).div_(excess).add_(lost)
            error = lost.clamp_min_(1).mul_(scores.error_bound).add_(error, alpha=_ROUNDING * eps)
            rows.append(torch.where(built, error, passes.to(dtype)))
        return statistics_of_gains(gain, residuals.total, residuals.remaining, *rows)
