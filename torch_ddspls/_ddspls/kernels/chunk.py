"""Some resamples after some components: all that their next component is judged against."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.deflation import Deflation, component_noise, score_survives
from ..._numerics.moments import Moments, safe_divide
from .survey import Levels, Survey
from .workspace import Workspace

#: The first axis of a sweep's result. `q2_gain` is what the component adds to Q².
STATISTICS = ("r2", "r2_component", "q2", "q2_component", "q2_gain", "built")
_LEFT_AFTER_UPDATE = 0.02  # an M whose entries all fall below this has lost too many digits
_ROUNDING = 8  # the error of a score in which nothing cancels, in units of the last place


def statistics_of_gains(gain: Tensor, total: Tensor, remaining: Tensor, *rows: Tensor) -> Tensor:
    """The `STATISTICS` (6, b, L), from what a component takes off the squared errors (b, 2, L).

    The second axis is in the bag, then out of it. `total` and `remaining` (b, 2, 1) are the errors
    of the mean and of the earlier components. `rows` (b, L) are "built" and any others.
    """
    share, own_share = safe_divide(1.0, torch.cat([total, remaining], 2)).chunk(2, 2)
    added = gain * share
    r2, q2 = torch.addcmul(added, total - remaining, share).unbind(1)
    r2_gain, q2_gain = added.unbind(1)
    return torch.stack([r2, r2_gain, q2, (gain * own_share)[:, 1], q2_gain, *rows])


@dataclass(frozen=True)
class _Targets:
    """What a score should predict, and what is taken out of it first."""

    sides: Tensor  # (b, 2, n), the weights in the bag and out of it
    errors: Tensor  # (b, q, n), of the model so far
    basis: Tensor  # (b, R + 1, n), the constant and the earlier scores
    duals: Tensor  # (b, R + 1, n)
    variances: Tensor  # (b, 1, R)
    total: Tensor  # (b, 2, 1), the squared errors of the mean
    remaining: Tensor  # (b, 2, 1), and of the model so far


class Chunk:
    """A `state` with its out-of-bag weights (b, n), and the moments `y` of all rows."""

    def __init__(self, state: Deflation, out_of_bag: Tensor, y: Moments) -> None:
        self.state, self._out_of_bag, self._y = state, out_of_bag, y
        self._before: tuple[Tensor, Tensor] | None = None  # the last M, and Y't (b, q, 1)
        #: Of the thresholds last tried exactly: u (b, k) and its columns (k,), or None for all.
        self.weights: dict[float, tuple[Tensor, Tensor | None]] = {}

    def followed_by(self, state: Deflation) -> "Chunk":
        """The chunk after one more component. It takes over M, so this one is spent."""
        chunk = Chunk(state, self._out_of_bag, self._y)
        if state.residual.shape[1] > 1:
            weighted = state.scores[:, -1:] * state.w
            chunk._before = self.survey.M, torch.bmm(self.state.residual, weighted.mT)
        return chunk

    @cached_property
    def survey(self) -> Survey:
        if self._before is not None:
            # M loses Y't·p', which takes one product with X in place of q.
            (M, cross), self._before = self._before, None
            survey = Survey(
                M.addcmul_(cross, self.state.with_x(self.state.duals[:, -1:]), value=-1)
            )
            if survey.weakest > _LEFT_AFTER_UPDATE:
                return survey
            del M, survey
        return Survey(self.state.covariance)

    @cached_property
    def _targets(self) -> _Targets:
        state, w = self.state, self.state.w
        sides = torch.cat([w, self._out_of_bag[:, None]], 1)
        # Errors are measured in the standard deviations of all rows, not those of the resample.
        errors = state.centred_y(self._y)
        total = remaining = sides @ errors.square().sum(1)[..., None]
        if state.scores.shape[1]:
            errors.baddbmm_(state.y_loadings_in(self._y).mT, state.scores, alpha=-1)
            remaining = sides @ errors.square().sum(1)[..., None]
        # The constant is deflated from a score just as the earlier scores are.
        basis = torch.cat([torch.ones_like(w), state.scores], 1)
        duals = torch.cat([w / w.sum(2, keepdim=True), state.duals], 1)
        variances = torch.bmm(w, state.scores.square().mT)
        return _Targets(sides, errors, basis, duals, variances, total, remaining)

    def _moments(self, raw: Tensor, workspace: Workspace) -> tuple[Tensor, Tensor, Tensor]:
        """For scores t, `raw` (b, L, n) deflated: e't (b, 2, q, L), t't (b, 2, L), the overlap."""
        targets, (b, count, n), dtype = self._targets, raw.shape, raw.dtype
        sides, basis, duals = (t.to(dtype) for t in (targets.sides, targets.basis, targets.duals))
        errors, q = workspace.cast("M", dtype, targets.errors), targets.errors.shape[1]
        overlap = torch.bmm(duals, raw.mT)  # (b, R + 1, L)
        t = torch.bmm(overlap.mT, basis, out=workspace.take("sums", dtype, b, count, n))
        torch.sub(raw, t, out=t)
        weighted = workspace.take("spread", dtype, b, 2, min(q, count), n)
        torch.mul(sides[:, :, None], (errors if q <= count else t)[:, None], out=weighted)
        if q <= count:
            cross = torch.bmm(weighted.flatten(1, 2), t.mT).view(b, 2, q, count)
        else:
            cross = torch.bmm(weighted.flatten(1, 2), errors.mT).view(b, 2, count, q).mT
        return cross, torch.bmm(sides, t.square_().mT), overlap

    def statistics(
        self, levels: Levels, raw: Tensor, lengths: Tensor, doubt: Tensor | None, work: Workspace
    ) -> Tensor:
        """The `STATISTICS` (6, b, L), from X·u (L, b, n) and ‖u‖² (L, b).

        With the `doubt` (L, b) in u, a seventh row estimates the relative error of each gain.
        """
        targets, survey, dtype = self._targets, self.survey, raw.dtype
        cross, squares, overlap = self._moments(raw.transpose(0, 1), work)
        (cross_in, cross_out), (square_in, square_out) = cross.unbind(1), squares.chunk(2, 1)
        removed = torch.bmm(targets.variances.to(dtype), overlap.square_()[:, 1:])[:, 0]
        # Which entries pass is decided in the precision of M, since the statistics jump there.
        excess = survey.top[:, None] - levels.thresholds  # (b, L)
        passes = excess > component_noise(excess.dtype)
        built = passes & score_survives(square_in[:, 0], removed, lengths.T)
        c = cross_in / square_in
        c = torch.where(built[:, None] & (survey.row_top[..., None] > levels.cuts), c, 0.0)
        # ‖e‖² − ‖e − t·c‖² = c·(2·e't − c·t't), and in the bag c·t't is e't.
        cross_out.mul_(2).addcmul_(c, square_out, value=-1)
        gain = cross.mul_(c[:, None]).sum(2)  # (b, 2, L)
        rows = [built]
        if doubt is not None:
            # A gain is quadratic in u. Rounding grows by what cancels, in t and in M − λ.
            lost = ((removed + overlap[:, 0] + lengths.T) / square_in[:, 0]).sqrt_()
            # A u that comes from a single entry does not depend on its size.
            eps = torch.finfo(dtype).eps
            several = (lengths.T.sqrt() - excess).abs_() > 2 * eps
            lost = torch.addcdiv(lost, survey.top[:, None] * several, excess)
            error = torch.add(2 * doubt.T, lost, alpha=_ROUNDING * eps)
            rows.append(torch.where(built, error, passes))
        return statistics_of_gains(gain, targets.total, targets.remaining, *rows)
