"""The one accumulator: the stability of the chosen model over the resamples, and its errors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.leading import largest_entry_sign
from ..._numerics.moments import safe_divide
from ..._results.components import ComponentFit
from ..._runtime.collective import Collective
from ..q2 import statistics_of_gains
from ..results import Stability

_KEPT_ERRORS = 2**20  # of single resamples, unless that leaves fewer than 3 resamples
_ORTHOGONAL = 1e-5  # the cosine below which two weight vectors cannot be aligned


@dataclass(frozen=True)
class ResampleModels:
    """The models of b resamples. Coefficients and errors are in the sds of the whole sample."""

    columns: Tensor | slice  # of the weights: (k,) or a slice for all resamples, or (b, k) for each
    x_weights: Tensor  # (b, R, k)
    y_loadings: Tensor  # (b, R, q)
    coef: Tensor  # (b, q, k), which the accumulator overwrites
    row_errors: Tensor  # (b, q, n), observed less predicted; overwritten too
    left_out: Tensor  # (b, n), True out of the bag
    split_errors: Tensor | None  # (b, 2, R + 1), in and out of the bag, after 0 to R components


@dataclass(frozen=True)
class ResampleSummary:
    """What a result keeps of the models of all resamples."""

    stability: Stability
    scores: Tensor | None  # (4, R): the mean R², Q² and Q²_r, and the sd of Q²
    row_errors: Tensor  # (n, q): the root mean square out of the bag, in raw units
    held_out: Tensor  # (n,), False for a row that was in every bag
    first_errors: Tensor  # (b, q, n): the `row_errors` of the first resamples, NaN in the bag


class ResampleSums:
    """Sums over resamples' models. Deviations from the `fit` of all rows keep a small sd accurate.

    `with_scores` asks for R² and Q² after each component, and `with_errors` for `first_errors`.
    Resamples that each have their own columns are aligned in steps of at most `spare` elements.
    """

    def __init__(
        self, fit: ComponentFit, *, with_scores: bool, with_errors: bool, spare: int = 0
    ) -> None:
        self._fit, self._with_scores, self._spare = fit, with_scores, spare
        (p, R), (n, q) = fit.x_weights.shape, (len(fit.x_scores), len(fit.y_mean))
        zeros = fit.x_mean.new_zeros
        self._x_selected, self._y_selected = zeros(p), zeros(q)
        # The first axis holds the sums, and then the sums of squares.
        self._weights, self._coef, self._scores = zeros(2, R, p), zeros(2, q, p), zeros(2, 3, R)
        self._row_errors, self._row_counts = zeros(q, n), zeros(n)
        self._n_first, self._first = with_errors * max(3, _KEPT_ERRORS // (q * n)), [zeros(0, q, n)]

    def add(self, models: ResampleModels) -> None:
        """Add the models of one batch of resamples."""
        in_bag = ~models.left_out[:, None]
        if not len(in_bag):
            return
        if room := self._n_first - sum(map(len, self._first)):
            self._first.append(models.row_errors[:room].masked_fill(in_bag[:room], torch.nan))
        self._row_errors += models.row_errors.masked_fill_(in_bag, 0).square_().sum(0)
        self._row_counts += models.left_out.sum(0)
        (p, R), q, columns = self._fit.x_weights.shape, len(self._y_selected), models.columns
        if not R:
            return
        if (errors := models.split_errors) is not None:
            gain, total, remaining = -errors.diff(), errors[..., :1], errors[..., :-1]
            r2, _, q2, own, _ = statistics_of_gains(gain, total, remaining)
            scores = torch.stack([r2, q2, own])
            self._scores += torch.stack([scores, scores.square()]).sum(2)
        self._y_selected += models.y_loadings.abs().amax(1).sign_().sum(0)
        if isinstance(columns, slice) or columns.ndim == 1:
            self._add_parameters(columns, models.x_weights, models.coef)
            return
        (selected,) = self._fit.x_weights.any(1).nonzero().T
        step = max(1, self._spare // (2 * (R + q) * p))
        parts = (tensor.split(step) for tensor in (columns, models.x_weights, models.coef))
        for own, *values in zip(*parts, strict=True):
            union, places = torch.cat([own.flatten(), selected]).unique(return_inverse=True)
            both = torch.cat(values, 1)  # (b, R + q, k)
            places = places[: own.numel()].view(len(own), 1, -1).expand_as(both)
            both = both.new_zeros(len(own), R + q, len(union)).scatter_(2, places, both)
            self._add_parameters(union, both[:, :R], both[:, R:])

    def _add_parameters(self, columns: Tensor | slice, U: Tensor, coef: Tensor) -> None:
        """Add weights U (b, R, k) and `coef` (b, q, k). Outside `columns`, the fit's are 0 too."""
        fit = self._fit
        own, own_coef = fit.x_weights[columns].T, fit.y_loadings @ fit.x_rotations[columns].T
        self._x_selected[columns] += U.abs().amax(1).sign_().sum(0)
        # Weights on other columns than those of the fit keep the usual sign, whatever the solver.
        overlap = (U * own).sum(2, keepdim=True)
        if not overlap.abs().min() > _ORTHOGONAL:
            overlap.add_(largest_entry_sign(U), alpha=_ORTHOGONAL)
        deviations = torch.addcmul(-own, U, overlap.sign_()), coef.sub_(own_coef)
        for sums, deviation in zip((self._weights, self._coef), deviations, strict=True):
            sums[..., columns] += torch.stack([deviation.sum(0), deviation.mul_(deviation).sum(0)])

    def summary(self, count: int, collective: Collective) -> ResampleSummary:
        """The means and sds over `count` resamples, of which other ranks may have added some."""
        fit, own = self._fit, [sums for sums in vars(self).values() if isinstance(sums, Tensor)]
        first = torch.cat(self._first)
        if collective.size > 1:
            first = torch.cat(collective.gather(first.cpu()))[: self._n_first].to(first.device)
            by_rank = collective.gather([sums.cpu() for sums in own])
            for sums, *parts in zip(own, *by_rank, strict=True):
                sums.copy_(torch.stack(parts).sum(0))

        def mean_and_sd(sums: Tensor) -> tuple[Tensor, Tensor]:
            mean, square = sums / count
            variance = (square - mean.square()).clamp_min(0) * (count / max(1, count - 1))
            return mean, variance.sqrt()

        (weights, weights_sd), (coef, coef_sd) = mean_and_sd(self._weights), mean_and_sd(self._coef)
        units, scores = fit.y_scale[:, None] / fit.x_scale, None
        stability = Stability(
            x_frequency=self._x_selected / count,
            y_frequency=self._y_selected / count,
            x_weights_mean=fit.x_weights + weights.T,
            x_weights_sd=weights_sd.T,
            coef_mean=(fit.y_loadings @ fit.x_rotations.T + coef) * units,
            coef_sd=coef_sd * units,
        )
        if self._with_scores:
            mean, sd = mean_and_sd(self._scores)
            scores = torch.cat([mean, sd[1:2]])
        errors = safe_divide(self._row_errors, self._row_counts).sqrt().T * fit.y_scale
        return ResampleSummary(stability, scores, errors, self._row_counts > 0, first)
