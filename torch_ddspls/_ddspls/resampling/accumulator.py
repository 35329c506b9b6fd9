"""What the resamples say of the model that was chosen: its stability, and its errors."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..._numerics.leading import largest_entry_sign
from ..._numerics.moments import safe_divide
from ..._results.components import ComponentFit
from ..._runtime.collective import Collective
from ..results import Stability

_APART = 1e-5  # a cosine between weights


@dataclass(frozen=True)
class ResampleSums:
    """Sums over resamples. Deviations from the fit on all rows keep a small spread accurate.

    Coefficients and errors are in the standard deviations of all rows.
    """

    x_selected: Tensor  # (p,)
    y_selected: Tensor  # (q,)
    weights: Tensor  # (2, R, p), of the deviations and of their squares
    coef: Tensor  # (2, q, p), likewise
    scores: Tensor  # (2, 3, R), of R², Q² and Q²_r and of their squares; only with a ridge
    row_errors: Tensor  # (q, n), of the squared errors out of the bag
    row_counts: Tensor  # (n,), how often a row was out of it

    @staticmethod
    def zeros(fit: ComponentFit) -> "ResampleSums":
        (p, R), (n, q) = fit.x_weights.shape, (len(fit.x_scores), len(fit.y_mean))
        shapes = (p,), (q,), (2, R, p), (2, q, p), (2, 3, R), (q, n), (n,)
        return ResampleSums(*(fit.x_mean.new_zeros(shape) for shape in shapes))

    def add_models(
        self, fit: ComponentFit, columns: Tensor | slice, U: Tensor, C: Tensor, coef: Tensor
    ) -> None:
        """Add weights U (b, R, k), Y loadings C (b, R, q) and `coef` (b, q, k), in place.

        Outside `columns` (k,), these and those of `fit` are 0.
        """
        own, own_coef = fit.x_weights[columns].T, fit.y_loadings @ fit.x_rotations[columns].T
        self.x_selected[columns] += U.abs().amax(1).sign_().sum(0)
        self.y_selected.add_(C.abs().amax(1).sign_().sum(0))
        # Weights on other columns than those of `fit` keep the usual sign, whatever the solver.
        overlap = (U * own).sum(2, keepdim=True)
        if not overlap.abs().min() > _APART:
            overlap.add_(largest_entry_sign(U), alpha=_APART)
        deviations = torch.addcmul(-own, U, overlap.sign_()), coef.sub_(own_coef)
        for sums, deviation in zip((self.weights, self.coef), deviations, strict=True):
            sums[..., columns] += torch.stack([deviation.sum(0), deviation.mul_(deviation).sum(0)])

    def add_errors(self, errors: Tensor) -> None:
        """Add the squared errors (b, 2, R + 1), in and out of the bag, of 0 to R components."""
        explained = safe_divide(errors[..., :1] - errors[..., 1:], errors[..., :1])
        own = safe_divide(-errors[:, 1:].diff(), errors[:, 1:, :-1])
        scores = torch.cat([explained, own], 1)
        self.scores.add_(torch.stack([scores, scores.square()]).sum(1))

    def over(self, collective: Collective) -> "ResampleSums":
        """The sums of all ranks."""
        if collective.size == 1:
            return self
        own = [getattr(self, field.name).cpu() for field in fields(self)]
        parts = zip(*collective.gather(own), strict=True)
        return ResampleSums(*(torch.stack(part).sum(0).to(self.coef.device) for part in parts))


@dataclass(frozen=True)
class ResampleSummary:
    """What is kept of those sums."""

    stability: Stability
    scores: Tensor | None  # (4, R): the mean R², Q² and Q²_r, and the sd of Q²
    row_errors: Tensor  # (n, q): the root mean square out of the bag, in raw units
    held_out: Tensor  # (n,), False for a row that was in every bag


def review(sums: ResampleSums, count: int, fit: ComponentFit, with_scores: bool) -> ResampleSummary:
    """From the sums over `count` resamples."""

    def moments(sums: Tensor) -> tuple[Tensor, Tensor]:
        mean, square = sums / count
        return mean, ((square - mean.square()).clamp_min(0) * (count / max(1, count - 1))).sqrt()

    (weights, weights_sd), (coef, coef_sd) = moments(sums.weights), moments(sums.coef)
    units = fit.y_scale[:, None] / fit.x_scale
    stability = Stability(
        x_frequency=sums.x_selected / count,
        y_frequency=sums.y_selected / count,
        x_weights_mean=fit.x_weights + weights.T,
        x_weights_sd=weights_sd.T,
        coef_mean=(fit.y_loadings @ fit.x_rotations.T + coef) * units,
        coef_sd=coef_sd * units,
    )
    scores = None
    if with_scores:
        mean, sd = moments(sums.scores)
        scores = torch.cat([mean, sd[1:2]])
    errors = safe_divide(sums.row_errors, sums.row_counts).sqrt().T * fit.y_scale
    return ResampleSummary(stability, scores, errors, sums.row_counts > 0)
